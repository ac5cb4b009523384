"""Carries out the core's decisions on a backend, with asyncio; and the public Pool and Lease."""
