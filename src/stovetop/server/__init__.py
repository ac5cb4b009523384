"""The daemon: pools that many programs share, over HTTP."""
