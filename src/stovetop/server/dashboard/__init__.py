"""The dashboard.

`static/` is the page, as the browser gets it, and `page` serves that. It holds no data: each second
it asks for `/api/pools` and a `snapshot`, whose charts come from `series`. `relay` stands between
the two for `stovetop status --web`.
"""
