"""Adapters for outside frameworks and protocols. They use only the public API."""
