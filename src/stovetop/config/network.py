"""Reading hosts: the entries of a sandbox's `network`, and the targets that are held to them."""

import contextlib
import ipaddress
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import ConfigError

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Range = ipaddress.IPv4Network | ipaddress.IPv6Network

_HOST_AND_PORT = re.compile(r"(\[[^\[\]]*:[^\[\]]*\]|[^:\[\]]+)(?::([0-9]{1,5}))?")
_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}")
_NUMBER = re.compile(r"[0-9]+|0x[0-9a-f]*")
_FORMS = 'write one host, such as "example.org", "*.example.net:443" or "10.0.0.0/8"'


class Entry(NamedTuple):
    hosts: str | Range  # A name that begins with a dot stands for all those below it.
    port: int | None


class Target(NamedTuple):
    host: str | Address
    port: int

    def __str__(self) -> str:
        is_v6 = isinstance(self.host, ipaddress.IPv6Address)
        return f"[{self.host}]:{self.port}" if is_v6 else f"{self.host}:{self.port}"


def read_entries(texts: Sequence[str]) -> list[Entry]:
    entries = []
    for text in texts:
        try:
            entries.append(_entry(text.strip()))
        except ValueError as error:
            shown = re.sub(r"[^/]*@", "...@", text)  # It may hold a password.
            raise ConfigError(f"network: cannot read {shown[:100]!r}; {error}") from None
    return entries


def read_target(text: str, default_port: int) -> Target:
    """Read `HOST[:PORT]`, or raise ValueError. Each host comes out in one spelling."""
    host, port = _split(text)
    try:
        return Target(read_address(host), port or default_port)
    except ValueError:
        return Target(read_name(host), port or default_port)


def read_address(text: str) -> Address:
    address = ipaddress.ip_address(text)
    if "%" in text:
        raise ValueError("an address cannot have a zone")
    return getattr(address, "ipv4_mapped", None) or address


def read_name(text: str) -> str:
    name = text.lower().removesuffix(".")
    if len(name) > 253 or not _NAME.fullmatch(name):
        raise ValueError(_FORMS)
    if _NUMBER.fullmatch(name.rpartition(".")[2]):  # A resolver reads 127.1 and 0x7f000001 too.
        raise ValueError("write an IPv4 address as four numbers up to 255, with no leading zeros")
    return name


def _entry(text: str) -> Entry:
    if "://" in text:
        raise ValueError('write a host and not a URL, such as "example.org" or "example.org:8443"')
    if text.lower() in ("none", "host", "*"):
        raise ValueError('a list names hosts; for all or none, write network = "host" or "none"')
    is_bare_v6 = text.count(":") > 1 and not text.startswith("[")
    host, port = (text, None) if is_bare_v6 else _split(text)
    if addresses := _range(host):
        return Entry(addresses, port)
    if host.startswith("*."):
        return Entry("." + read_name(_in_ascii(host[2:])), port)
    return Entry(read_name(_in_ascii(host)), port)


def _split(text: str) -> tuple[str, int | None]:
    if not (match := _HOST_AND_PORT.fullmatch(text)):
        raise ValueError(_FORMS)
    port = int(match[2]) if match[2] else None
    if port is not None and not 0 < port < 65536:
        raise ValueError("a port is from 1 to 65535")
    return match[1].strip("[]"), port


def _range(text: str) -> Range | None:
    first, slash, _ = text.partition("/")
    try:
        address = read_address(first)
        addresses = ipaddress.ip_network(text if slash else address, strict=False)
    except ValueError:
        return None
    if addresses.network_address != address:
        raise ValueError(f'write "{address}" for that address, or "{addresses}" for its range')
    return addresses


def _in_ascii(name: str) -> str:
    if name.isascii():
        return name
    with contextlib.suppress(UnicodeError):
        # Python's IDNA is of 2003, and turns some names, as with ß, into other people's.
        if (encoded := name.lower().encode("idna")).decode("idna") == name.lower():
            return encoded.decode()
    raise ValueError("write this name in ASCII, in its xn-- form if it has one")
