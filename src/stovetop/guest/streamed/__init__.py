"""What runs in a slot that the host reaches only through its processes' standard streams.

    pid 1              control.sh: reaps orphans, and starts the control shell again if it is killed
      control shell    stops commands, and resets the slot; runs nothing of the holder's
    shell ...          shell.sh and files.sh: each runs one command or one file transfer at a time
    warm parent        python.py: has run `preload`
      interpreter      a fork of it, which runs the holder's code

In a pod, pid 1 is init.sh, and each host that connects starts a control shell, shells and a parent
of its own. Of their interpreters one has the holder's variables; see handover.py.

Nothing is installed in the image: the host sends each its source. Each answers with records, a
marker and one line, in among the output. A request is over once the record `end NONCE ...` has come
on both stdout and stderr.

They run as the holder's user, since a process without capabilities can neither become nor kill
another. Those that outlive a lease are therefore sealed: the kernel takes them for not dumpable,
and keeps that same user from their memory and their descriptors. Python asks for that with prctl.
A shell cannot, so seal.sh starts it from a file that it may run but not read, to the same effect.
"""
