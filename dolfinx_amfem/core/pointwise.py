"""Tell whether a user's function of many points treats each point by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

CURE = "x has a column for each point, so reduce with axis=0, as in numpy.linalg.norm(x, axis=0)."

_SAMPLES = 6


def check_pointwise(
    name: str, evaluate: Callable[[np.ndarray], np.ndarray], points: np.ndarray, values: np.ndarray
) -> None:
    """Refuse a function whose value at a point changes once the other points are taken away.

    Args:
        name: What the message calls the function.
        evaluate: From rows of points to rows of values.
        points: Some points.
        values: What `evaluate` gave for them all at once.
    """
    if len(points) < 2 or not np.isfinite(values).all():
        return
    first = values.reshape(len(values), -1)[:, 0]
    chosen = [first.argmin(), first.argmax(), *range(0, len(points), len(points) // _SAMPLES + 1)]
    with np.errstate(all="ignore"):
        alone = np.concatenate([evaluate(points[[i]]) for i in chosen])
    # A function that iterates may stop sooner for a single point, so only six digits must agree.
    tolerance = 1e-6 * np.ptp(values[chosen], axis=0).max() + 1e-12 * np.abs(values[chosen]).max()
    if not (np.abs(alone - values[chosen]) <= tolerance).all():
        raise ValueError(
            f"The value of {name} at a point depends on the other points that it is given, or is "
            f"random. {CURE}"
        )


def reads_points(function: Callable[[Any], Any], shape: tuple[int, ...]) -> bool:
    """Whether a function looks at more of its argument than the shape."""
    try:
        function(_Sealed(shape))
    except Exception:
        return True
    return False


class _Sealed:
    """Stands in for an array of points, and raises if more than its shape is read."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError

    __array__ = __eq__ = __ne__ = _refuse
