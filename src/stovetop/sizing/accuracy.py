"""How near a policy's forecasts have come, measured in the same way for every policy."""

import math

_WINDOW = 10.0  # or a build time, if that is longer
_MEMORY = 30  # windows
_DOUBT = 5.0  # claims that count as unforeseen from the start


class Accuracy:
    def __init__(self) -> None:
        self.rate = 0.0  # in the last window, for a policy that has no forecast
        self._span = self._claims = self._forecast = 0.0
        self._right, self._all = 0.0, _DOUBT

    @property
    def confidence(self) -> float:
        """What forecasts and claims had in common, as a share of the larger of the two."""
        return self._right / self._all

    def add(self, span: float, claims: int, forecast: float, build_time: float) -> None:
        """`forecast` is the rate that was expected as `span` began."""
        if not self._span:
            self._forecast = forecast
        self._span, self._claims = self._span + span, self._claims + claims
        if self._span >= max(_WINDOW, build_time):
            low, high = sorted((self._claims, self._forecast * self._span))
            kept = math.exp(-min(1.0, high) / _MEMORY)  # A foreseen silence proves nothing.
            self._right, self._all = self._right * kept + low, self._all * kept + high
            self.rate, self._span, self._claims = self._claims / self._span, 0.0, 0.0
