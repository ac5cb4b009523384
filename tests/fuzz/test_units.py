"""Durations and sizes. tests/config/test_settings.py has text that is neither."""

import math
from decimal import Decimal

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from stovetop.config.units import byte_count, seconds
from support.fuzzing import damaged

SECONDS = {"ms": Decimal("0.001"), "s": 1, "m": 60, "h": 3600, "d": 86400}
BYTES = {"": 1, "B": 1, "kB": 10**3, "MB": 10**6, "TB": 10**12, "KiB": 2**10, "Gi": 2**30}
amounts = st.decimals(0, 1000, places=3)
gaps = st.sampled_from(["", " ", "\t", "\xa0"])
cases = st.sampled_from([str, str.upper, str.lower])


@given(st.lists(st.tuples(amounts, gaps, st.sampled_from(list(SECONDS)), gaps), min_size=1), cases)
def test_a_duration_is_the_sum_of_its_parts(parts, case):
    text = case("".join(str(each) for part in parts for each in part))
    assert seconds(text) == pytest.approx(float(sum(n * SECONDS[u] for n, _, u, _ in parts)))


@given(st.integers(0, 10**18 - 1))
@example(10**15)
def test_a_number_means_the_same_with_quotes_or_a_unit(number):
    assert seconds(number) == seconds(str(number)) == seconds(f"{number}s")
    assert byte_count(number) == byte_count(str(number)) == byte_count(f"{number}B")


@given(amounts, gaps, st.sampled_from(list(BYTES)), cases)
def test_a_size_is_its_number_of_units_to_the_nearest_byte(amount, gap, unit, case):
    assert abs(byte_count(case(f"{amount}{gap}{unit}")) - amount * BYTES[unit]) <= 0.5


@given(damaged(st.sampled_from([b"1h 30m", b".5s", b"never", b"1.5 GiB"]), [b"9" * 17, b"d"]))
@example(b"9" * 5000)
def test_damaged_text_is_within_bounds_or_a_short_error(data):
    for read, most in ((seconds, 1e15), (byte_count, 2**62)):
        try:
            value = read(data.decode("utf-8", "surrogateescape"))
        except ValueError as error:
            assert "; write " in str(error) and len(str(error)) < 1000
        else:
            assert 0 <= value < most or value == math.inf


@pytest.mark.parametrize("unit", ["1s", "1 m ", "1", " ", "1."])
def test_a_megabyte_of_near_misses_is_refused_without_backtracking(unit):
    for read in (seconds, byte_count):
        with pytest.raises(ValueError):
            read(f"1{unit * (2**20 // len(unit))}!")
