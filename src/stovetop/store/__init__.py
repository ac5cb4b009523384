"""What is kept on disk: the daemon's SQLite databases, and the records of worktrees."""
