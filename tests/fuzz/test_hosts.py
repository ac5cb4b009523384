"""The entries of a sandbox's `network`, and the targets that are held to them."""

import contextlib
import ipaddress
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.backends.sandbox.network import rules
from stovetop.config.network import Target, read_entries, read_target
from support.fuzzing import damaged, share

names = st.lists(st.text("ab1-_", min_size=1, max_size=3), max_size=3).map(
    lambda labels: ".".join([*labels, "test"])
)
addresses = st.ip_addresses().map(lambda each: getattr(each, "ipv4_mapped", None) or each)
targets = st.builds(Target, names | addresses, st.integers(1, 65535))
SPELLINGS = ["127.0.0.1:80", "0x7f.1", "2130706433", "[::ffff:7f00:1]:80", "A.test.", "[fe80::1%1]"]
odd = damaged((targets.map(str) | st.sampled_from(SPELLINGS)).map(str.encode), [b"0x", b"%", b"]"])


@given(targets, targets)
def test_an_entry_for_one_target_lists_that_and_no_other(target, other):
    entries = read_entries([str(target).upper()])
    assert rules.is_listed(entries, read_target(str(target), 1))
    assert rules.is_listed(entries, other) == (other == target)


@given(names, names)
def test_a_star_stands_only_for_whole_labels_below_a_name(parent, name):
    labels, below = name.split("."), parent.split(".")
    is_below = len(labels) > len(below) and labels[-len(below) :] == below
    entries = read_entries([f"*.{parent}"])
    assert rules.is_listed(entries, Target(name, 443)) == is_below
    assert rules.is_listed(entries, Target(f"{name}.{parent}", 443))


@share(3)
@given(odd.map(lambda data: data.decode("utf-8", "replace")))
def test_a_target_has_one_spelling_and_no_name_is_an_address_to_the_c_library(text):
    with contextlib.suppress(ConfigError):
        read_entries([text])
    try:
        target = read_target(text, 80)
    except ValueError:
        return
    assert read_target(str(target), 1) == target
    if isinstance(target.host, str):
        with pytest.raises(OSError):
            socket.inet_aton(target.host)  # It only parses.


@given(st.sampled_from(["10.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "0.0.0.0/8"]), st.data())
def test_a_private_address_is_private_in_each_of_its_ipv6_forms(network, data):
    number = int(address := data.draw(st.ip_addresses(network=network)))
    forms = (0xFFFF << 32 | number, 0x64FF9B << 96 | number, 0x2002 << 112 | number << 80, number)
    for each in (address, *map(ipaddress.IPv6Address, forms)):
        assert not rules.may_lead_to([], each, 443)
