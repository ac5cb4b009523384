"""Work inside a slot: code, commands, prompts and files, the same on every backend.

A lease has one `Executor`. It decides when a call may run, for how long, and what its holder is
told. A `Transport` only carries the call to a process in the slot, and there are two:

    forked/      sockets and pipes to processes that a parent of ours forks (sandboxes, worktrees)
    streamed/    the standard streams of processes that an engine starts (containers, pods)

A call goes through these steps:

1. The executor gets the slot's transport, and waits for the call's turn. Each context runs one
   piece of code at a time, and a limited number of commands run at once.
2. The transport finds or starts a process, sends it the call, and points its output at the
   `ActiveCall`'s captures. If the process had died without reading the call, it tries another.
3. `ActiveCall.wait` waits for the answer. At the deadline, at a callback's error, or when the
   caller leaves, it takes the transport's steps for stopping the call, each harsher than the last.
   So a process is left idle or dead, and never in the middle of a call.
4. The transport returns an `Outcome`, which the executor joins with the output into a `Result`.

Nothing that comes from inside a slot is trusted.
"""
