"""What `rich` adds to a call: code is read as a notebook's cell, and what it shows is kept.

IPython would do this, but it need not be installed, and its start takes longer than a slot's.
"""
