"""What the tests of parsers share: odd values, damage to good samples, and splitting."""

import asyncio
import copy
import itertools

from hypothesis import settings
from hypothesis import strategies as st

_TOKENS = [
    *(b"\0", b"\xff", b"\xff\xff\xff\xff", b"\r", b"\n", b"\r\n", b" ", b"\t", b"\xef\xbb\xbf"),
    *(b'"', b"\\", b",", b":", b";", b".", b"-", b"+", b"_", b"[", b"{", b"0", b"9", b"e99"),
    *(b"9" * 5000, b"[" * 3000, b"\\ud800", "\u00b2".encode(), "\u0663".encode(), b"\xc2\xa0"),
]

texts = st.text(st.sampled_from("a1 =/.-~:\0\n\u00e9\u00b2\udcff\ud800"), max_size=5)
numbers = st.sampled_from([0, 1, -1, 255, 2**31, 2**63, -(2**63) - 1, 10**400]) | st.floats()
values = st.recursive(
    st.none() | st.booleans() | numbers | texts,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=3,
)
# The sizes of a stream's pieces, used in turn.
steps = st.lists(st.integers(1, 9) | st.integers(1, 5000), min_size=1, max_size=5)


def share(fraction):
    """Of the profile's examples, for a test that is slower or quicker than most."""
    return settings(max_examples=round(settings.default.max_examples * fraction))


def pieces(data, sizes):
    """Beyond 300, the rest comes whole."""
    found, at = [], 0
    for size in itertools.islice(itertools.cycle(sizes), 300):
        found.append(data[at : (at := at + size)])
    return [piece for piece in (*found, data[at:]) if piece]


@st.composite
def damaged(draw, samples, tokens=()):
    """A sample's bytes, with a few places cut out, repeated or overwritten."""
    data = draw(samples)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, 9999)) * 7919 % (len(data) + 1)  # Or most would be at 0.
        end = start + draw(st.sampled_from([0, 0, 1, 1, 2, 4, 20, len(data)]))
        some = st.sampled_from([*tokens, b"", data[start:end] * 2, *_TOKENS])
        data = data[:start] + draw(some | st.binary(min_size=1, max_size=1)) + data[end:]
    return data


@st.composite
def altered(draw, samples, others=values):
    """A sample's tables and lists, with a value or two removed or replaced."""
    root = copy.deepcopy(draw(samples))
    for _ in range(draw(st.integers(1, 2))):
        if places := list(_places(root)):
            parent, key = draw(st.sampled_from(places))
            if draw(st.integers(0, 5)):
                parent[key] = copy.deepcopy(draw(others))
            else:
                del parent[key]
    return root


def _places(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from _places(value[key])
            yield value, key


def on_a_loop(work):
    """Its result. An error in one of the loop's callbacks, which is only logged, fails it too."""
    faults = []
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(lambda _, context: faults.append(context))
        result = runner.run(work)
    assert not faults
    return result


async def rounds(count=3):
    """Of the loop, so that what was just sent is read before more follows."""
    for _ in range(count):
        await asyncio.sleep(0)
