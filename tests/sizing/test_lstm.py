import asyncio
import threading

import pytest

from stovetop import ConfigError
from stovetop.sizing import BaseStock, Lstm, lstm
from support.daemon import until
from support.traffic import DAY, HOUR, Feed, wave


@pytest.fixture
def trainings(has_torch, monkeypatch):
    """The thread of each."""
    from stovetop.sizing.network import Network

    threads, train = [], Network.train

    def noted(*args):
        threads.append(threading.current_thread())
        train(*args)

    monkeypatch.setattr(Network, "train", noted)
    return threads


def test_without_pytorch_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(lstm, "has_torch", lambda: False)
    with pytest.raises(ConfigError, match=r"stovetop\[lstm\]"):
        Lstm()


def test_base_stock_stands_in_for_a_day_and_then_it_is_trained_hourly(trainings):
    feed, traffic = Feed(Lstm()), wave(DAY)
    assert feed(traffic, DAY - 60, 60) == Feed(BaseStock())(traffic, DAY - 60, 60)
    assert not trainings and "base stock stands in" in feed.policy.reason
    feed(traffic, 2.5 * HOUR, 60)
    assert len(trainings) == 3 and "the network expects" in feed.policy.reason


def test_it_foresees_a_step_that_comes_each_day(trainings):
    def shifts(time):
        return 2.0 if 9 * HOUR <= time % DAY < 17 * HOUR else 0.2

    feed = Feed(Lstm())
    feed(shifts, 7 * DAY + 9 * HOUR - 60, 60, replayed=True)
    feed(shifts, 60, 60)
    assert feed.policy.forecast > 0.6


def test_on_an_event_loop_it_answers_while_it_is_being_trained(trainings, monkeypatch):
    may_train, predict = threading.Event(), Lstm._predict
    monkeypatch.setattr(Lstm, "_predict", lambda *args: may_train.wait() and predict(*args))

    async def main():
        feed = Feed(Lstm())
        feed(1, 2 * DAY, 60, replayed=True)
        assert feed(1, 60)[-1] > 10 and "being trained" in feed.policy.reason
        may_train.set()
        until(lambda: feed(1, 0.01, 0.01) and "the network expects" in feed.policy.reason)
        assert feed.policy.forecast == pytest.approx(1, rel=0.1)

    asyncio.run(main())
    assert trainings[0] is not threading.current_thread()


def test_when_the_network_fails_base_stock_stands_in(trainings, monkeypatch):
    feed = Feed(Lstm())
    feed(1, DAY + 600, 60)
    monkeypatch.setattr("stovetop.sizing.network.Network.predict", lambda *_: 1 / 0)
    assert feed(1, 600, 60)[-1] > 10 and "ZeroDivisionError" in feed.policy.reason
