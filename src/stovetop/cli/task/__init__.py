"""`stovetop task`."""
