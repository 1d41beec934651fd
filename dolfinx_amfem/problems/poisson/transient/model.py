"""What the user states of a run in time."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dolfinx_amfem.fem.data import Data, frozen, pieces
from dolfinx_amfem.problems.poisson.problem import MixedPoisson
from dolfinx_amfem.problems.poisson.terms.weights import refuse_negative_numbers

_FIXED = ("family", "degree", "axisymmetric")


class Model:
    """The problem at each time from `start` on, the storage and the initial potential, checked.

    Attributes:
        varies: Whether the problem is a function of time.
        first: The problem at the start.
    """

    def __init__(
        self,
        problem: MixedPoisson | Callable[[float], MixedPoisson],
        storage: Data,
        initial: Data,
        start: float,
    ) -> None:
        self.storage, self.initial = frozen("storage", storage), frozen("initial", initial)
        refuse_negative_numbers([piece[1:] for piece in pieces("storage", self.storage)])
        self._problem, self.varies = problem, callable(problem)
        self.first = self._call(start)

    def at(self, time: float) -> MixedPoisson:
        """The problem at a time."""
        problem = self._call(time)
        for name in _FIXED:
            if getattr(problem, name) != getattr(self.first, name):
                raise ValueError(
                    f"The problem at t = {time:.8g} has another {name} than the first. Only its "
                    "data may change in time."
                )
        return problem

    def _call(self, time: float) -> MixedPoisson:
        problem = self._problem(float(time)) if callable(self._problem) else self._problem
        if not isinstance(problem, MixedPoisson):
            raise TypeError(
                "problem must be a MixedPoisson or a function of t that returns one, but it gives "
                f"{type(problem).__name__}."
            )
        return problem


def has_same_numbers(a: Any, b: Any) -> bool:
    """Whether two problems, or parts of them, are equal and hold plain numbers only.

    Any other kind of data may have changed in place.
    """
    if callable(a) or type(a) is not type(b):
        return False
    if is_dataclass(a):
        return all(has_same_numbers(getattr(a, f.name), getattr(b, f.name)) for f in fields(a))
    if isinstance(a, Mapping):
        return list(a) == list(b) and all(map(has_same_numbers, a.values(), b.values()))
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(has_same_numbers, a, b))
    return np.array_equal(a, b)
