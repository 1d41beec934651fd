"""Solve and estimate on one mesh, for any problem."""

import warnings
from typing import Any

from dolfinx.mesh import Mesh

from dolfinx_amfem.core.communicators import comm_of, require_spare
from dolfinx_amfem.fem.linear import Options
from dolfinx_amfem.mesh.domain import Domain, as_domain

from .protocols import AnySolution, Problem, steps_of
from .shelf import make_room, register


def solve[S: AnySolution](
    problem: Problem[S],
    domain: Domain | Mesh,
    *,
    method: str | None = None,
    petsc_options: Options | None = None,
) -> S:
    """Solve a problem on one mesh. Collective.

    Args:
        problem: The problem.
        domain: The domain.
        method: One of the problem's solvers. For `MixedPoisson`, "hybrid" (the default) solves an
            SPD system on the facets, and "saddle_point" factorises the mixed system. Both give the
            same solution.
        petsc_options: Options for PETSc's solver. With `ksp_rtol` or `ksp_atol` you choose the
            accuracy, and mass is conserved only to that.
    """
    steps, domain = steps_of(problem, method, petsc_options), as_domain(domain)
    make_room(comm_of(domain.mesh))
    require_spare(comm_of(domain.mesh))
    solution = steps.solve(domain, None, None)
    if caution := steps.caution(solution):
        warnings.warn(caution, RuntimeWarning, stacklevel=2)
    register(solution, domain)
    return solution


def estimate(solution: AnySolution) -> Any:
    """Estimate the error of a solution, cell by cell. Collective.

    Returns:
        An estimate with `eta`, the DG0 function `eta_squared` and its named `parts`. For
        `MixedPoisson` it is an `Estimate`.
    """
    if not isinstance(getattr(solution, "problem", None), Problem) or not hasattr(solution, "dofs"):
        raise TypeError(
            f"Expected a Solution, not {type(solution).__name__}. Pass what solve returns, or "
            "result.solution."
        )
    result = steps_of(solution.problem).estimate(solution)
    register(result, solution.domain)
    return result
