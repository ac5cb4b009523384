"""`connect()`: the same Lease, over HTTP.

A command that talks to the daemon lives for a few milliseconds beyond Python's own start. To import
`http.client` would double that time, and aiohttp would take many times longer. So `waits`, `http`,
`endpoint`, `failures`, `api` and `failover` speak the little HTTP that is needed themselves, and
import neither those nor `typing`, `dataclasses`, `asyncio` or msgspec. A test holds them to that.
"""
