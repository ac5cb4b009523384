"""The broker: one process for each template, which steps in for a few system calls of its slots.

A seccomp filter, which the warm parent loads and every slot inherits, stops the caller and tells
the broker. That costs a slot nothing until it makes one of the calls.

    caller   a stopped process: its arguments, memory and paths
    calls    what is done for each system call
    folders  making an overlay's folder movable

The broker grants nothing. It has the slots' user id and no capability over files, resolves every
path inside the caller's root, and checks nothing that the kernel will read again. No slot is forked
from it, so what it reads reaches no later holder.
"""
