"""The magnetic field on one mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import legend_of
from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.problems.poisson.estimators.guaranteed import ErrorBound


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class MagneticSolution:
    """The solution of `Magnetostatics`. Its methods are collective.

    Attributes:
        problem: The problem.
        domain: The domain.
        b: The flux density in teslas, in RT of the problem's degree. It is free of divergence.
        h: The field in A/m, in N1curl of one degree more. Its curl is the current density.
        dofs: The unknowns of both potentials on all ranks, the constrained ones included.
        iterations: The most that one solve for a potential took.
    """

    problem: Any
    domain: Domain
    b: fem.Function
    h: fem.Function
    dofs: int
    iterations: int
    _norm: float
    _errors: np.ndarray
    _is_guaranteed: bool
    _assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Solution of {legend_of(self.problem)}: {self.dofs:,} unknowns>"

    @property
    def fields(self) -> dict[str, fem.Function]:
        """The two fields, as "b" and "h"."""
        return {"b": self.b, "h": self.h}

    @property
    def numbers(self) -> dict[str, float]:
        """Further results by name, of which this problem has none."""
        return {}

    def norm(self) -> float:
        """The larger of ‖H‖_μ and ‖B‖_ν. Without magnets it is the root of twice the energy."""
        return self._norm

    def b_at(self, points: npt.ArrayLike) -> np.ndarray:
        """A row of B for each row of points, alike on all ranks. Where cells meet it is a mean."""
        return values_at(self.domain, {"b": self.b}, points)["b"]

    def h_at(self, points: npt.ArrayLike) -> np.ndarray:
        """The same for H."""
        return values_at(self.domain, {"h": self.h}, points)["h"]

    def error_bound(self) -> ErrorBound:
        """A bound of (‖B − b‖²_ν + ‖H − h‖²_μ)^½, as `error_bound` gives it."""
        squares = self._errors**2
        value, squared = (
            root_of_sum(self.domain, squares),
            cellwise(self.domain, squares, "bound_squared"),
        )
        return ErrorBound(value, squared, self._is_guaranteed, self._assumptions)
