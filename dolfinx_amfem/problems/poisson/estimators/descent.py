"""Lessen the distance of a conforming potential from a flux, for as long as that pays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .lagrange import Lagrange

# The descent stops at a step that takes less than this share off the squared distance.
WORTH_A_STEP = 0.006
_MAX_STEPS = 50

type Map = Callable[[np.ndarray], np.ndarray]


class Descent(NamedTuple):
    """Where the search stands.

    Attributes:
        s: The coefficients of the potential.
        residual: That of the equations for the best s.
        remaining: The squared distance.
        is_done: Whether further steps of the last kind would not pay.
    """

    s: np.ndarray
    residual: np.ndarray
    remaining: float
    is_done: bool = False


def descend(
    space: Lagrange,
    times: Map,
    precondition: Map,
    start: Descent,
    worth: float = WORTH_A_STEP,
    steps: int = _MAX_STEPS,
) -> Descent:
    """Take conjugate gradient steps on the squared distance. Collective.

    Args:
        space: The space of s.
        times: The product with the matrix of the equations for the best s.
        precondition: From a residual to a change, which is zero where s is fixed.
        start: Where to begin.
        worth: The share of the squared distance that a step must gain for another to follow.
        steps: The most steps to take.
    """
    residual, remaining = start.residual.copy(), start.remaining
    change, direction, previous = np.zeros(space.size), np.zeros(space.size), 1.0
    for _ in range(steps):
        descent = precondition(residual)
        slope = space.dot(descent, residual)
        direction *= slope / previous
        direction += descent
        product = times(direction)
        if (curvature := space.dot(direction, product)) <= 0 or slope <= 0:
            break
        change += np.multiply(direction, slope / curvature, out=descent)
        residual -= np.multiply(product, slope / curvature, out=product)
        previous, gain = slope, slope**2 / curvature
        remaining -= gain
        if not 0 < worth * remaining < gain:
            break
    else:
        return Descent(start.s + change, residual, remaining)
    return Descent(start.s + change, residual, remaining, is_done=True)
