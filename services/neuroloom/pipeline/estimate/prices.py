"""The prices of storage, requests and computing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from neuroloom.core.errors import InputError

EXAMPLE_PRICES = {
    "gb_month": 0.02,
    "1000_writes": 0.005,
    "1000_listings": 0.005,
    "1000_reads": 0.0004,
    "processor_hour": 0.05,
    "gpu_hour": 0.7,
}
SOURCE = (
    "The default prices are examples in US dollars, rounded from Google Cloud's list prices for "
    "Standard storage in one region, a vCPU and a machine with an L4 GPU. Give yours with --price."
)


def checked_prices(given: Mapping[str, Any] | None) -> dict[str, float]:
    """Returns the example prices, with the given ones in their place."""
    prices = dict(EXAMPLE_PRICES)
    for name, value in (given or {}).items():
        if name not in prices:
            raise InputError(f"There is no price '{name}'. Use one of: {', '.join(prices)}.")
        try:
            prices[name] = float(value)
        except (TypeError, ValueError):
            prices[name] = math.nan
        if not 0 <= prices[name] < math.inf:
            raise InputError(f"The price {name} cannot be '{value}'. Give a number of 0 or more.")
    return prices
