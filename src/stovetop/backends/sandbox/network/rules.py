"""What a `network` list allows. No I/O."""

import ipaddress
from collections.abc import Sequence

from ....config.network import Address, Entry, Target

_WEB_PORTS = (80, 443)
# Not `is_global`, whose answers differ between patch releases of Python.
_NOT_PUBLIC = [
    ipaddress.ip_network(text)
    for text in (
        *("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16"),  # this machine, and its link
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"),  # private
        *("192.0.0.0/24", "192.88.99.0/24", "198.18.0.0/15", "2001::/23"),  # protocols' own
        *("192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20"),
        "224.0.0.0/3",  # multicast, reserved and broadcast
        "168.63.129.16/32",  # what Azure's machines reach their host by
    )
]
_GLOBAL_V6 = ipaddress.ip_network("2000::/3")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_LOOPBACK = [ipaddress.ip_network("127.0.0.0/8"), ipaddress.ip_network("::1")]


class RefusedError(Exception):
    """Its text goes to the audit log, so it quotes nothing of a request but a host and a port."""

    def __init__(self, reason: str, status: int = 403) -> None:
        super().__init__(reason)
        self.status = status


def is_listed(entries: Sequence[Entry], target: Target) -> bool:
    return any(
        _covers(entry, target.host) and target.port in ((entry.port,) if entry.port else _WEB_PORTS)
        for entry in entries
    )


def may_lead_to(entries: Sequence[Entry], address: Address, port: int) -> bool:
    """Return whether a name that is listed for `port` may be reached at `address`."""
    return _is_public(address) or any(
        _covers(entry, address) and entry.port in (None, port) for entry in entries
    )


def lists_loopback(entries: Sequence[Entry]) -> bool:
    return any(
        f".{hosts}".endswith(".localhost")
        if isinstance(hosts, str)
        else any(hosts.network_address in loopback for loopback in _LOOPBACK)
        for hosts, _ in entries
    )


def _covers(entry: Entry, host: str | Address) -> bool:
    if not isinstance(entry.hosts, str):
        return not isinstance(host, str) and host in entry.hosts
    if entry.hosts.startswith("."):
        return isinstance(host, str) and host.endswith(entry.hosts)
    return host == entry.hosts


def _is_public(address: Address) -> bool:
    if isinstance(address, ipaddress.IPv6Address):
        if address in _NAT64:
            return _is_public(ipaddress.IPv4Address(address.packed[-4:]))
        if inner := address.ipv4_mapped or address.sixtofour:
            return _is_public(inner)
        if address not in _GLOBAL_V6:
            return False
    return not any(address in addresses for addresses in _NOT_PUBLIC)
