"""`stovetop simulate`."""
