"""What runs beside a worktree, as the host's user and with no isolation."""
