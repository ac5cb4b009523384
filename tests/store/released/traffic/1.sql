PRAGMA application_id = 1937010536;
PRAGMA user_version = 1;
CREATE TABLE claims (
    second INTEGER NOT NULL, pool TEXT NOT NULL, count INTEGER NOT NULL,
    PRIMARY KEY (second, pool)
) WITHOUT ROWID;
INSERT INTO claims VALUES (1736121600, 'main', 3);
INSERT INTO claims VALUES (1736121600, 'other', 2);
INSERT INTO claims VALUES (1736121605, 'main', 1);
CREATE TABLE build_times (pool TEXT PRIMARY KEY, seconds REAL NOT NULL);
INSERT INTO build_times VALUES ('main', 2.5);
