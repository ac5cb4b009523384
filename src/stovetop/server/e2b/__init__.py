"""The routes that E2B's SDKs call, as a face on the daemon's leases. A sandbox is a lease.

    routes.py        the table, and who may call what
    control.py       create, list, connect, time out, pause and kill, with the daemon's token
    creation.py      which pool a template is, and which options are refused
    sandbox.py       one lease, with what E2B adds to it, and a request to it
    interpreter.py   `run_code` and its contexts
    transfers.py     files' bytes
    filesystem.py    their entries, and watches
    processes.py     commands and terminals

The last two speak `connect.py`, and have the lease's supervisor do the work.
"""
