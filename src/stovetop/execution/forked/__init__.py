"""The transport for slots whose processes are forked by a parent of ours.

Such a process is a guest. The host has a socket to each, and passes it pipes for a command's
streams, so no process stands between a program and its output.

    transport     the guests of one slot, and which of them gets a request
    channel       one guest: its request in progress, and its end
    forks         asking a parent for a guest, and hearing of its exit
    wire, pipes   frames over a socket; the standard streams
    descriptors   the limit on open files
"""
