"""The HTTP client's wire: connections, one HTTP/1.1 exchange, and errors as they cross it.

A command that talks to the daemon lives for a few milliseconds beyond Python's own start. Importing
`http.client` would double that time, and aiohttp would take many times longer. So this package
speaks the little HTTP that is needed itself, and imports neither of those, nor `typing`,
`dataclasses`, `asyncio` or msgspec. A test holds it to that.
"""
