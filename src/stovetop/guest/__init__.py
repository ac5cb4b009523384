"""What runs inside a slot, what builds a sandbox around it (`jail`), what runs beside a worktree
(`local`), and what runs in a container or a pod (`streamed`).

This package runs on the template's interpreter, where stovetop is not installed. It is loaded
there under another name, so it uses relative imports, the standard library and Python 3.8 only.
Each library that a warm parent has mapped slows every fork, so the rarely used are imported late.
"""
