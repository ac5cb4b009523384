"""What a `network` list means. Nothing here opens a socket."""

import contextlib
import ipaddress
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop import ConfigError, Sandbox
from stovetop.backends.sandbox.network import rules
from stovetop.config.network import read_entries, read_target

NOT_PUBLIC = """
    127.0.0.1 127.255.0.9 0.0.0.0 0.1.2.3 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1
    169.254.169.254 100.64.0.1 100.100.100.200 192.0.0.192 198.18.0.1 224.0.0.1 255.255.255.255
    168.63.129.16 :: ::1 fe80::1 fec0::1 fc00::1 fd00:ec2::254 ff02::1 2001:db8::1 ::127.0.0.1
    ::ffff:127.0.0.1 ::ffff:10.0.0.1 64:ff9b::169.254.169.254 64:ff9b:1::1 2002:a00:1:: 2001::1
"""
PUBLIC = """
    11.0.0.1 172.15.255.255 172.32.0.0 100.63.255.255 100.128.0.0 223.255.255.255 2600::1
    ::ffff:11.0.0.1 64:ff9b::11.0.0.1 2002:b00:1::
"""


def may_lead_to(listed, address, port=443):
    return rules.may_lead_to(read_entries(listed), ipaddress.ip_address(address), port)


@pytest.mark.parametrize(
    ("entry", "allowed", "refused"),
    [
        ("example.org", "example.org:80 EXAMPLE.org.:443", "example.org:22 a.example.org:80"),
        (" Example.ORG. ", "example.org:80", "anexample.org:80 example.org.test:80"),
        ("example.org:8080", "example.org:8080", "example.org:80 example.org:443"),
        (
            "*.example.net:443",
            "a.example.net:443 a.b.example.net:443",
            "example.net:443 anexample.net:443 a.example.net:80",
        ),
        ("Bücher.example", "xn--bcher-kva.example:443", "bucher.example:443"),
        ("10.0.0.5", "10.0.0.5:80 [::ffff:10.0.0.5]:80", "10.0.0.6:80 10.0.0.5:22"),
        ("10.0.0.0/8:81", "10.9.9.9:81", "11.0.0.0:81 10.9.9.9:80 [::a09:909]:81"),
        ("fd00::/8", "[fd00::1]:443", "[fe00::1]:443 10.0.0.1:443"),
        ("[::1]:81", "[0:0::1]:81", "[::1]:80 127.0.0.1:81 localhost:81"),
    ],
)
def test_an_entry_allows_just_its_hosts_and_ports(entry, allowed, refused):
    entries, targets = read_entries([entry]), f"{allowed} {refused}".split()
    assert [t for t in targets if rules.is_listed(entries, read_target(t, 80))] == allowed.split()


@pytest.mark.parametrize("address", NOT_PUBLIC.split())
def test_a_name_may_not_lead_to_an_address_that_is_not_public(address):
    assert not may_lead_to(["example.org"], address)


@pytest.mark.parametrize("address", PUBLIC.split())
def test_a_name_may_lead_to_a_public_address(address):
    assert may_lead_to(["example.org"], address)


def test_a_name_may_lead_to_an_address_that_is_listed_too():
    listed = ["10.0.0.5", "192.168.0.0/16:443", "fd00::/8"]
    assert may_lead_to(listed, "10.0.0.5", 8080) and not may_lead_to(listed, "10.0.0.6")
    assert may_lead_to(listed, "192.168.3.4") and not may_lead_to(listed, "192.168.3.4", 80)
    assert may_lead_to(listed, "fd00::1") and not may_lead_to(listed, "fe80::1")


@pytest.mark.parametrize(
    "target",
    [
        *("127.1", "2130706433", "0x7f000001", "0177.0.0.1", "127.0.0.1.", "[fe80::1%lo]", "::1"),
        *("a@example.org", "example.org:0", "example.org:65536", "a..example.org", ".example.org"),
        *(
            "[example.org]",
            "example.org\n",
            "a\0.example.org",
            "%65xample.org",
            "*.example.org",
            "",
        ),
    ],
)
def test_a_target_that_could_be_read_in_two_ways_is_not_read(target):
    with pytest.raises(ValueError):
        read_target(target, 80)


@pytest.mark.parametrize(
    ("network", "says"),
    [
        ("example.org", 'a list of hosts such as ["example.org"]'),
        (True, "a list of hosts"),
        ([443], "Expected `str`"),
        (["https://example.org/simple"], "a host and not a URL"),
        (["https://me:secret@example.org"], "'https://...@example.org'"),
        (["example.org/simple"], "write one host"),
        (["example.org, example.net"], "write one host"),
        (["a*.example.org"], '"*.example.net:443"'),
        ([".example.org"], '"*.example.net:443"'),
        ([""], "write one host"),
        (["*"], 'network = "host"'),
        (["host"], 'network = "host"'),
        (["example.org:99999"], "from 1 to 65535"),
        (["010.0.0.1"], "no leading zeros"),
        (["10.0.0.1/8"], '"10.0.0.0/8" for its range'),
        (["faß.example"], "xn--"),
    ],
)
def test_a_bad_list_names_the_entry_and_the_fix(network, says):
    with pytest.raises(ConfigError, match=f"^network: .*{re.escape(says)}"):
        Sandbox(network=network)


@given(st.text("af01x.:*/[]%@ ß-") | st.text())
def test_any_entry_is_read_or_is_a_config_error(entry):
    with contextlib.suppress(ConfigError):
        Sandbox(network=[entry])
