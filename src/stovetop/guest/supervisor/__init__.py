"""The supervisor: one process in a slot, for what a single call or a file's bytes cannot do.

It keeps background commands and terminals, lists and moves files, and watches folders. It needs
nothing but a stdin and a stdout, so every backend can carry it: a guest becomes one, and a slot
without guests starts it on its image's Python.

A request is a line of JSON, `[id, operation, arguments]`. Its answer is a line with that `id`, and
a `value` or an `errno` and a `message`. The first line, with id 0, is a greeting. Answers come in
any order, and nothing comes unasked: output and changes wait until the host wants them, so a slow
reader holds up only its own command.
"""
