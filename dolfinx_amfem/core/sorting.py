"""Sort indices in linear time. NumPy does so only for integers of up to 16 bits."""

import numpy as np

from .native import load


def sort_keys(keys: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable `order` of keys below a bound. Key k is at `order[starts[k] : starts[k + 1]]`."""
    keys = np.ascontiguousarray(keys, np.int32)
    order, starts = np.empty_like(keys), np.zeros(bound + 2, np.int32)
    sort = load("core/sorting.c", D=2).sort_by_counting
    sort(count=len(keys), keys=keys, bound=bound, starts=starts, order=order)
    return order, starts[:-1]
