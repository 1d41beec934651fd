"""An upper bound of the error with no unknown constant."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.mesh.polygons import describe_polygons
from dolfinx_amfem.problems.poisson.solution import discrete_of, operator_of
from dolfinx_amfem.problems.poisson.system import System

from .hypercircle import Hypercircles, check_boundedness


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class ErrorBound:
    """A guaranteed upper bound of ‖K^(−1/2)(σ − σ_h)‖, with its terms in c and h.

    For `Magnetostatics` it bounds (‖B − b‖²_ν + ‖H − h‖²_μ)^½.

    Attributes:
        value: The bound.
        squared: A DG0 function whose values sum to its square.
        is_guaranteed: False on a curved domain, whose geometry is only estimated.
        assumptions: What it takes on trust.
    """

    value: float
    squared: fem.Function
    is_guaranteed: bool = True
    assumptions: tuple[str, ...] = ()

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


def error_bound(solution: Any, *, sharp: bool | None = None) -> ErrorBound:
    """Bound the error of the flux from above, also after an inexact solve. Collective.

    Args:
        solution: That of a `MixedPoisson` or of a `Magnetostatics`.
        sharp: True finds nearly the best conforming potential, by multigrid; False takes only a
            few cheap steps. By default multigrid helps where those fall short.
    """
    if hasattr(solution, "error_bound"):  # it came with the solve
        return solution.error_bound()
    with operator_of(solution) as operator, ExitStack() as stack:
        system, found = operator.system, discrete_of(solution)
        check_boundedness(system, found.load)
        circles = Hypercircles(stack, operator, sharp)
        circle = circles.repaired(circles.around(found), in_squares=True)
    domain, squares = system.domain, circle.gaps + circle.defects
    return ErrorBound(
        root_of_sum(domain, squares),
        cellwise(domain, squares, "bound_squared"),
        not system.state.projections,
        assumptions_of(system),
    )


def assumptions_of(system: System) -> tuple[str, ...]:
    """What the bounds of a system's solutions take on trust. Collective."""
    if system.polygons is None:
        system.polygons = describe_polygons(system.state)
    return (*system.assumptions, *system.state.assumptions, *system.polygons)
