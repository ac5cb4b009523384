"""The processes behind a sandbox template. Each is a fork of the one above it.

    watchdog            stays on the host; ends all below it when the host program ends
      warm parent       pid 1 of the template's namespaces; imports `preload`, forks guests
        anchor          makes each slot's namespaces
          init ...      pid 1 of one slot; runs no code
        broker          steps in for a few system calls of every slot
        guest ...       joins a slot's namespaces, drops every privilege, and serves the host

A slot therefore costs one fork of the big heap. docs/architecture.md gives the reasons.
"""
