"""What `rich` adds to a call: code is read as a notebook's cell, and what it shows is kept.

IPython would do this, but it need not be installed, and its start takes longer than a slot's.

    kernel               runs cells, and has what lasts from one to the next
    cells                a cell's syntax, as Python
    magics               what each `%name` does; `shell`, `timing` and `autoreload` help it
    event_loop           the one asyncio loop of all cells
    screen               leads libraries' `show` functions to the call's displays
    displays, charts     a value in each of its formats
"""
