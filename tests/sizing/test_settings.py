import datetime
import re

import pytest

from stovetop import ConfigError
from stovetop.config import file, sizing
from stovetop.config.settings import PoolSettings
from stovetop.sizing.sizer import Sizer

HOURS = {"start": "09:00", "end": "17:00", "timezone": "Europe/Berlin", "min_size": 5}


def covered(moment, lead=0, **keys):
    (schedule,) = sizing.read(PoolSettings(sizing={"schedule": HOURS | keys})).schedules
    return schedule.covers(datetime.datetime.fromisoformat(moment).timestamp(), lead)


def test_a_schedule_goes_by_the_clock_of_its_zone_in_summer_and_winter():
    assert covered("2025-03-29T08:00Z") and not covered("2025-03-29T07:59Z")
    assert covered("2025-03-30T07:00Z") and not covered("2025-03-30T15:00Z")
    assert covered("2025-03-30T01:00Z", start="02:30", end="04:00"), "02:30 never comes that day"


def test_a_schedule_over_midnight_belongs_to_the_day_on_which_it_starts():
    night = {"start": "22:00", "end": "06:00", "days": "fri", "timezone": "UTC"}
    assert covered("2025-01-10T23:00Z", **night) and covered("2025-01-11T05:00Z", **night)
    assert not covered("2025-01-10T05:00Z", **night) and not covered("2025-01-11T23:00Z", **night)
    assert covered("2025-01-12T12:00Z", days="Sat-Mon") and covered(
        "2025-01-12T12:00Z", days=["sun"]
    )


def test_a_short_schedule_is_built_for_throughout_its_lead():
    short = {"end": "09:01", "timezone": "UTC", "lead": 300}
    found = [
        covered(f"2025-01-10T{time}Z", **short) for time in ("08:54", "08:55", "08:58", "09:00")
    ]
    assert found == [False, True, True, True] and not covered("2025-01-10T09:01Z", **short)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"size": "Auto"}, 'size: write a number without quotes, or "auto"'),
        ({"hit_rate": 1}, "hit_rate: write a share"),
        ({"min_size": 3, "max_size": 2}, "max_size: 2 is less than min_size"),
        ({"history": "postgres://db"}, "history: give a file's path, or a URL"),
        ({"sizing": "basestock"}, "did you mean 'base_stock'"),
        ({"sizing": {"policy": "seasonal", "windw": "1h"}}, "did you mean 'window'"),
        ({"sizing": "absent:Policy"}, "cannot be imported"),
        ({"sizing": 7}, "it has no method `target`"),
        ({"sizing": {"observe_only": True}}, "set `size` to the number"),
        ({"size": 3, "sizing": "seasonal"}, 'needs size = "auto", or observe_only'),
        ({"sizing": {"schedule": {"start": "09:00"}}}, "needs end and timezone and min_size"),
        ({"sizing": {"schedule": HOURS | {"timezone": "../../etc"}}}, "no time zone"),
        ({"sizing": {"schedule": HOURS | {"end": "5pm"}}}, 'write a time such as "17:30"'),
        ({"sizing": {"schedule": HOURS | {"days": "weekdays"}}}, 'write "mon-fri"'),
        ({"max_size": 4, "sizing": {"schedule": HOURS}}, "more than max_size"),
    ],
)
def test_a_bad_setting_names_its_key_and_the_fix(keys, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        Sizer(PoolSettings(**{"size": "auto"} | keys), is_shared=False)


def test_a_file_may_share_a_policy_with_pools_that_have_a_fixed_size(tmp_path):
    (path := tmp_path / "stovetop.toml").write_text("""
        [defaults]
        history = "claims.db"
        sizing = { policy = "seasonal", window = "1h" }
        [pools.auto]
        size = "auto"
        [pools.fixed]
        [[pools.timed.sizing.schedule]]
        start = 09:00:00
        end = "24:00"
        timezone = "Asia/Tokyo"
        min_size = 5
    """)
    pools = file.read(path).pools
    assert [Sizer(pool.settings).name for pool in pools.values()] == ["seasonal", "fixed", "fixed"]
    assert pools["auto"].settings.history == str(tmp_path / "claims.db")
