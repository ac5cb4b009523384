"""`connect()`: the same Lease, over HTTP.

The commands use `api` and `failover` alone, so those two import as little as `transport` does.
"""
