"""An LSTM that reads up to 168 hours, a step for each, and forecasts the next quarter of an hour.

A step has the rates of its four quarters, the time of day, and the change that came next on earlier
days. Rates are taken as logarithms, relative to their mean. The network learns the change from the
last quarter, so it starts out by saying that the rate will stay as it is.
"""

import math

import torch

from .traffic import DAY, HOUR, Traffic

_LOOKBACK = 168
_QUARTER = HOUR / 4
_INPUTS, _WIDTH = 7, 16
_DECAY = 1e-3  # A week has few examples. With less, it learns their noise.
_FIRST_PASSES, _FURTHER_PASSES = 100, 2


class Network:
    def __init__(self) -> None:
        # Made without values, so as not to draw on the host program's random numbers.
        self._lstm = torch.nn.LSTM(_INPUTS, _WIDTH, batch_first=True, device="meta")
        self._lstm.to_empty(device="cpu")
        generator = torch.Generator().manual_seed(0)
        for weights in self._lstm.parameters():
            weights.data.uniform_(-(_WIDTH**-0.5), _WIDTH**-0.5, generator=generator)
        self._head = torch.zeros(_WIDTH + _INPUTS, requires_grad=True)
        weights = [*self._lstm.parameters(), self._head]
        self._optimizer = torch.optim.Adam(weights, lr=0.01, weight_decay=_DECAY)
        self._passes = _FIRST_PASSES

    def train(self, traffic: Traffic) -> None:
        rows, _ = _series(traffic)
        # Four sequences, each a quarter later than the last, so that every quarter is a target.
        inputs = torch.stack([_steps(rows[n : n - 4]) for n in range(4)])
        wanted = torch.stack([rows[n + 4 :: 4, 0] for n in range(4)])
        for _ in range(self._passes):
            self._optimizer.zero_grad()
            torch.nn.functional.smooth_l1_loss(self._next(inputs), wanted).backward()
            self._optimizer.step()
        self._passes = _FURTHER_PASSES

    def predict(self, traffic: Traffic) -> float:
        rows, mean = _series(traffic)
        with torch.no_grad():
            level = float(self._next(_steps(rows)[None])[0, -1])
        if not math.isfinite(level):
            raise ArithmeticError("its forecast is not a number")
        return max(0.0, math.expm1(level + mean)) / _QUARTER

    def _next(self, inputs: torch.Tensor) -> torch.Tensor:
        return inputs[..., 3] + torch.cat([self._lstm(inputs)[0], inputs], dim=-1) @ self._head


def _series(traffic: Traffic) -> tuple[torch.Tensor, float]:
    """Return a row for each quarter, and the mean of the levels, which are its first column."""
    quarters = 4 * min(_LOOKBACK, int(traffic.age / HOUR))
    ends = [traffic.now - back * _QUARTER for back in reversed(range(quarters))]
    levels = torch.tensor([traffic.rate(end - _QUARTER, end) * _QUARTER for end in ends]).log1p()
    angles = torch.tensor([end % DAY / DAY * math.tau for end in ends])
    changes, usual, days = levels.diff(), torch.zeros(quarters), torch.zeros(quarters)
    for lag in range(int(DAY / _QUARTER), quarters, int(DAY / _QUARTER)):
        usual[lag:] += changes[: quarters - lag]
        days[lag:] += 1
    columns = levels - levels.mean(), angles.sin(), angles.cos(), usual / days.clamp(min=1)
    return torch.stack(columns, dim=1), float(levels.mean())


def _steps(rows: torch.Tensor) -> torch.Tensor:
    return torch.cat([rows[:, 0].reshape(-1, 4), rows[3::4, 1:]], dim=1)
