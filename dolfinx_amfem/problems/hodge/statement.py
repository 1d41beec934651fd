"""What the three problems share: the form degree, the elements and the conditions."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_amfem.mesh.tags import Tag

from .calculus import Complex

type Essential = bool | Iterable[Tag]

_HIGHEST_DEGREES = {2: 20, 3: 10}  # by dimension


@dataclass(frozen=True, eq=False)
class HodgeProblem:
    """The base of the three. `HodgeLaplacian` describes the attributes."""

    k: int
    _: KW_ONLY
    degree: int = 1
    family: str = "trimmed"
    essential: Essential = False

    def __post_init__(self) -> None:
        if not isinstance(self.k, Integral) or not 0 <= self.k <= 3:
            raise ValueError(f"The form degree k must be 0, 1, 2 or 3, not {self.k!r}.")
        if self.family not in ("trimmed", "full"):
            raise ValueError(f"Unknown family {self.family!r}. Use 'trimmed' or 'full'.")
        object.__setattr__(self, "k", int(self.k))
        object.__setattr__(self, "degree", positive("degree", self.degree))
        object.__setattr__(self, "essential", _checked_essential(self.essential))

    @property
    def _label(self) -> str:
        """Checkpoints hold this text, so it must not change."""
        return f"{type(self).__name__}, k = {self.k}, {self.family} of degree {self.degree}"

    @property
    def _order(self) -> int:
        return self.degree


def complex_of(problem: HodgeProblem, dim: int) -> Complex:
    """The problem's elements in a dimension."""
    if problem.k > dim:
        raise ValueError(f"There are no {problem.k}-forms in {dim}D. Choose k from 0 to {dim}.")
    if problem.degree > (highest := _HIGHEST_DEGREES[dim]):
        raise ValueError(
            f"The degree {problem.degree} is too high: the limit in {dim}D is {highest}. Choose a "
            "lower one, and refine the mesh."
        )
    return Complex(dim, problem.k, problem.degree, problem.family)


def positive(name: str, value: Any) -> int:
    """The value of an argument that must be a whole number from 1 up."""
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def _checked_essential(essential: Any) -> bool | tuple[Tag, ...]:
    if isinstance(essential, bool | np.bool_):
        return bool(essential)
    if isinstance(essential, list | tuple | set | frozenset | range | np.ndarray):
        tags = tuple(essential)
        if all(isinstance(tag, str | Integral) and not isinstance(tag, bool) for tag in tags):
            return tags
    raise TypeError(
        f"essential must be True, False or a list of facet tags such as ['wall'], not "
        f"{essential!r}. The traces are set to zero; it takes no values."
    )
