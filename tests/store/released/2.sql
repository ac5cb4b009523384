BEGIN TRANSACTION;
CREATE TABLE events (
        id INTEGER PRIMARY KEY,
        time REAL NOT NULL,
        kind TEXT NOT NULL,
        pool TEXT, slot TEXT, lease TEXT, token TEXT, role TEXT, tier TEXT, reason TEXT
    , task TEXT, outcome TEXT);
INSERT INTO "events" VALUES(1797738466500000,1797738466.5,'start',NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "events" VALUES(1797738466500001,1797738466.5,'claim','python','5da2f00c9521','b233e8b0d5bef6d3954a392b','owner','qa','hot',NULL,NULL,NULL);
INSERT INTO "events" VALUES(1797738466500002,1797738466.5,'release','python','5da2f00c9521','b233e8b0d5bef6d3954a392b','owner',NULL,NULL,'it was released',NULL,NULL);
INSERT INTO "events" VALUES(1797738466500003,1797738466.5,'destroy','python','5da2f00c9521',NULL,NULL,NULL,NULL,'it was released',NULL,NULL);
INSERT INTO "events" VALUES(1797738466500004,1797738466.5,'claim','données','a30715e2f82c','33a9aed12f7da819a0d60f8f','ci',NULL,'cold',NULL,NULL,NULL);
INSERT INTO "events" VALUES(1797738466500005,1797738466.5,'task','coder',NULL,NULL,'owner',NULL,NULL,'to a new member','t-5da2f0','dispatched');
CREATE TABLE leases (
        id TEXT PRIMARY KEY,
        pool TEXT NOT NULL, slot TEXT NOT NULL, token TEXT NOT NULL
    );
INSERT INTO "leases" VALUES('33a9aed12f7da819a0d60f8f','données','a30715e2f82c','ci');
CREATE INDEX events_of_ended_leases ON events (lease) WHERE kind = 'release';
COMMIT;
PRAGMA application_id = 1937010550;
PRAGMA user_version = 2;
