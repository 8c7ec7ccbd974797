"""The time to first fix: a log-normal search, then the rest of any dropout in which the search ends."""

import math
from functools import lru_cache
from statistics import NormalDist

_NODES = 2000


def search_s(mean_s: float, spread: float, normal: float) -> float:
    """The search time that a standard normal value stands for. `spread` is its sigma over its mean."""
    variance = math.log1p(spread**2)
    return mean_s * math.exp(math.sqrt(variance) * normal - variance / 2)


@lru_cache(maxsize=256)
def first_fix_s(
    mean_s: float, spread: float, dropout_fraction: float, dropout_s: float, quantile: float
) -> float:
    """The time within which that share of starts has a fix."""
    if not 0 < quantile < 1:
        raise ValueError(f"a quantile lies between 0 and 1, which {quantile} does not")
    normal = NormalDist()
    low = search_s(mean_s, spread, normal.inv_cdf(quantile))
    if not dropout_fraction:
        return low
    searches = [search_s(mean_s, spread, normal.inv_cdf((i + 0.5) / _NODES)) for i in range(_NODES)]
    high = max(low, searches[-1]) - dropout_s * math.log1p(-quantile)
    for _ in range(30):
        middle = (low + high) / 2
        fixed = sum(
            1 - dropout_fraction * math.exp((s - middle) / dropout_s) for s in searches if s <= middle
        )
        low, high = (middle, high) if fixed < quantile * _NODES else (low, middle)
    return round(high, 3)
