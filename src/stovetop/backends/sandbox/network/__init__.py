"""The way out for a sandbox whose `network` is a list: an HTTP proxy on the host, for each slot.

    rules.py         which targets and addresses the list allows; no I/O
    proxy.py         one slot's listening socket, and the bounds on what it can cost the host
    exchange.py      one connection to that socket: a request, or a tunnel
    peer.py          one end of an exchange
    hello.py         the name in a TLS handshake
    gateway.py       a pool's connections to the outside

A slot keeps its own network namespace, with no route, so code that ignores the proxy gets nowhere.
"""
