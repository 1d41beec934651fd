"""An upper bound of the error with no unknown constant."""

from contextlib import ExitStack
from dataclasses import dataclass

from dolfinx import fem

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.problems.poisson.doubts import with_extreme_permeability
from dolfinx_amfem.problems.poisson.solution import Solution, check_solution

from .conforming import Potentials
from .hypercircle import check_boundedness, hypercircle


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class ErrorBound:
    """A guaranteed upper bound of ‖K^(−1/2)(σ − σ_h)‖, with its terms in c and h.

    Attributes:
        value: The bound.
        squared: A DG0 function whose values sum to its square.
        is_guaranteed: False on a curved domain, whose geometry is only estimated.
    """

    value: float
    squared: fem.Function
    is_guaranteed: bool = True

    def __repr__(self) -> str:
        return f"<ErrorBound: {self.value:.4e}>"

    @property
    def eta(self) -> float:
        """`value`, under the name that an `Estimate` gives it."""
        return self.value

    @property
    def eta_squared(self) -> fem.Function:
        """`squared`, under the name that an `Estimate` gives it."""
        return self.squared

    @property
    def parts(self) -> dict[str, fem.Function]:
        """Named terms of the bound, of which it keeps none."""
        return {}


def error_bound(solution: Solution, *, sharp: bool | None = None) -> ErrorBound:
    """Bound the error of the flux from above, also after an inexact solve. Collective.

    Args:
        solution: The solution.
        sharp: Find the best conforming potential by multigrid, not by a few cheap steps. By default
            that is done under a contrast of more than 1,000, and on very stretched cells.
    """
    check_solution(solution)
    domain, samples, state = solution.domain, solution._samples, state_of(solution.domain)
    check_boundedness(state.mesh, samples)
    with ExitStack() as stack:
        potentials = Potentials(
            stack, state, with_extreme_permeability(samples, greatest=True), sharp
        )
        circle = hypercircle(state, solution._discrete(), potentials)
    squares = circle.gaps + circle.defects
    return ErrorBound(
        root_of_sum(domain, squares),
        cellwise(domain, squares, "bound_squared"),
        not state.projections,
    )
