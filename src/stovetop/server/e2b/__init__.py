"""The routes that E2B's SDKs call, as a face on the daemon's leases. A sandbox is a lease.

routes         the table, and who may call what
control        create, list, connect, time out, pause and kill, with the daemon's token
sandbox        one lease, with what E2B adds to it
interpreter    `run_code` and its contexts
transfers      files' bytes
filesystem     their entries, and watches      } over `connect`, the RPC protocol,
processes      commands and terminals          } and the lease's supervisor
"""
