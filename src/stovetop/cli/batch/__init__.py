"""`stovetop batch`."""
