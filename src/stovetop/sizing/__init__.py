"""Policies for `size = "auto"`: demand in, target out. docs/sizing.md compares them."""

from .base_stock import BaseStock
from .lstm import Lstm
from .policy import Observation, Policy
from .seasonal import Seasonal
from .utilization import Utilization

__all__ = ["BaseStock", "Lstm", "Observation", "Policy", "Seasonal", "Utilization"]
