PRAGMA application_id = 1937011809;
PRAGMA user_version = 1;
CREATE TABLE tasks (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, task TEXT NOT NULL);
INSERT INTO "tasks" VALUES(1,'first','{"id": "first", "title": "a task", "description": "<<say(''hello'')>>", "kind": "task", "priority": 2, "tags": ["auth"], "files": ["a.py"], "dependencies": [], "pool": "coder", "manual": false, "token": "owner", "created_at": 1797846445.6184807, "waiting_since": 1797846445.6184807, "state": "done", "outcome": "done", "reason": "it added no commits to stovetop/first", "assigned": null, "attempts": 1, "attempt": {"pool": "coder", "member": "repo-aad5c538", "path": "/state/worktrees/repo-aad5c538", "repo": "/repo", "start": "b93be4c236cbe8f78604543dff7c81adaa96f015", "push": null, "timeout": 300.0, "is_finishing": true, "is_committed": true}, "scores": [{"member": null, "terms": [{"name": "neutral", "value": 0.5, "weight": 1.0}, {"name": "hours waited", "value": 0.0, "weight": 0.05}], "score": 0.5, "floor": 0.5, "rank": 0.5, "recycle": null}], "started_at": 1797846445.6214113, "ended_at": 1797846445.7931054}');
INSERT INTO "tasks" VALUES(2,'second','{"id": "second", "title": "a task", "description": "<<>>", "kind": "docs", "priority": 0, "tags": [], "files": [], "dependencies": ["first"], "pool": null, "manual": true, "token": "owner", "created_at": 1797846445.8015134, "waiting_since": 1797846445.8015134, "state": "waiting", "outcome": "added", "reason": null, "assigned": null, "attempts": 0, "attempt": null, "scores": [], "started_at": null, "ended_at": null}');
CREATE TABLE transcripts (
        number INTEGER PRIMARY KEY,
        task TEXT NOT NULL, time REAL NOT NULL, kind TEXT NOT NULL, text TEXT NOT NULL
    );
INSERT INTO "transcripts" VALUES(1,'first',1797846445.62144,'state','dispatched: to a new member of pool ''coder'', with a score of 0.50');
INSERT INTO "transcripts" VALUES(2,'first',1797846445.751,'prompt','Task first: a task

<<say(''hello'')>>

The worktree is on branch stovetop/first, and has no changes from other tasks that are not merged. Stay on that branch.
Files: a.py');
INSERT INTO "transcripts" VALUES(3,'first',1797846445.753,'agent','hello');
INSERT INTO "transcripts" VALUES(4,'first',1797846445.793,'state','done: it added no commits to stovetop/first');
CREATE INDEX transcripts_by_task ON transcripts (task);
