"""TLS to a server that may have a certificate authority of its own."""

import ssl


def trusting(ca_file: str | None) -> ssl.SSLContext:
    """Return a client's context that trusts `ca_file`, or else the system's authorities."""
    context = ssl.create_default_context(cafile=ca_file)
    # From 3.13, Python refuses an authority with no keyUsage extension. `openssl req -x509` adds
    # none, and docker, kubectl and curl all accept that.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
