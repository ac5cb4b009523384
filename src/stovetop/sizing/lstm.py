"""Lstm: stock for what a neural network forecasts. `network` has the model."""

import asyncio
import importlib.util
import math
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from ..errors import ConfigError
from .base_stock import BaseStock
from .policy import Goal, Observation, show_rate
from .stocking import Stocking
from .traffic import DAY, HOUR, Traffic

if TYPE_CHECKING:
    from .network import Network

MIN_HISTORY = DAY
_INTERVAL = 300.0  # between forecasts


def has_torch() -> bool:
    return importlib.util.find_spec("torch") is not None


class Lstm:
    """`BaseStock` stands in until it has a day of history, and whenever it has no forecast.

    Called on an event loop, it trains and forecasts in a thread. Called elsewhere, as in a
    simulation, it does both at once, so that the same traffic gives the same answers.
    """

    def __init__(
        self, *, hit_rate: float = 0.99, min_size: int = 0, max_size: int | None = None
    ) -> None:
        self._goal = Goal(hit_rate=hit_rate, min_size=min_size, max_size=max_size)
        if not has_torch():
            raise ConfigError("the lstm policy needs PyTorch: pip install 'stovetop[lstm]'")
        self.max_size = max_size
        self._fallback = BaseStock(hit_rate=hit_rate, min_size=min_size, max_size=max_size)
        self._why_not = "it has less than a day of history"
        self._traffic, self._stocking, self._size = Traffic(), Stocking(hit_rate), 0
        self._network: Network | None = None
        self._job: Future[float] | None = None
        self._rate: float | None = None
        self._asked_at = self._trained_at = -math.inf

    @property
    def forecast(self) -> float:
        return self._fallback.forecast if self._rate is None else self._rate

    @property
    def reason(self) -> str:
        if self._rate is None:
            return f"base stock stands in, since {self._why_not}: {self._fallback.reason}"
        rate = show_rate(self._rate)
        return self._stocking.explain(f"the network expects {rate} in the next 15 minutes")

    def target(self, observation: Observation) -> int:
        traffic, earlier = self._traffic, self._traffic.now
        traffic.add(observation.now, observation.claims)
        elapsed = traffic.now - earlier if traffic.now > earlier else 0.0
        self._stocking.learn(observation, elapsed, self.forecast, self._size == self.max_size)
        if traffic.age >= MIN_HISTORY and not observation.replayed:
            self._keep_forecasting(observation.now)
        if self._rate is None:
            self._size = self._fallback.target(observation)
        else:
            self._size = self._goal.fit(self._stocking.slots(self._rate))
        return self._size

    def _keep_forecasting(self, now: float) -> None:
        if not self._job and abs(now - self._asked_at) >= _INTERVAL:
            self._asked_at, self._why_not = now, "the network is being trained"
            thread = ThreadPoolExecutor(1, "stovetop lstm")
            self._job = thread.submit(self._predict, self._traffic.copy())
            thread.shutdown(wait=not _is_on_a_loop())
        if self._job and self._job.done():
            job, self._job = self._job, None
            if error := job.exception():
                self._rate, self._why_not = None, f"the network failed ({error!r})"
            else:
                self._rate = job.result()

    def _predict(self, traffic: Traffic) -> float:
        from .network import Network  # PyTorch takes seconds to import.

        network, self._network = self._network, None  # One that fails is not used again.
        if not network or abs(traffic.now - self._trained_at) >= HOUR:
            network, self._trained_at = network or Network(), traffic.now
            network.train(traffic)
        rate, self._network = network.predict(traffic), network
        return rate


def _is_on_a_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
