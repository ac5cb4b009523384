"""Typed settings, shared by the Python API and `stovetop.toml`."""
