"""Solve a problem on a domain by either method."""

from dolfinx.mesh import Mesh

from .._fields import as_function
from .._sampling import sample_problem
from ..domain import Domain, as_domain
from ..problem import MixedPoisson
from .floating import find_floating, remove_means
from .hybrid import Hints, solve_hybrid
from .linear import Options, check_options
from .nested import first_traces
from .saddle_point import solve_saddle_point
from .solution import Solution


def solve(
    problem: MixedPoisson,
    domain: Domain | Mesh,
    *,
    method: str = "hybrid",
    petsc_options: Options | None = None,
) -> Solution:
    """Solve on one mesh.

    Args:
        problem: The problem.
        domain: The domain.
        method: "hybrid" solves an SPD system on the facets; "saddle_point" factorises the mixed
            system. Both give the same solution.
        petsc_options: Options for PETSc's solver of that system. With `ksp_rtol` or `ksp_atol`
            you choose the accuracy, and mass is conserved only to that.
    """
    check_method(method)
    return solve_from(problem, as_domain(domain), method, check_options(petsc_options))


def check_method(method: str) -> None:
    """Refuse an unknown solver."""
    if method not in ("hybrid", "saddle_point"):
        raise ValueError(f"Unknown method {method!r}. Use 'hybrid' or 'saddle_point'.")


def solve_from(
    problem: MixedPoisson,
    domain: Domain,
    method: str,
    options: Options,
    earlier: Solution | None = None,
    accuracy: float | None = None,
) -> Solution:
    """Solve; an iteration may start from an earlier solution and stop at an energy error."""
    samples = find_floating(sample_problem(problem, domain), problem, domain)
    mesh = domain._state.mesh
    if method == "hybrid":
        guess = (lambda: first_traces(earlier, domain, samples.k_max)) if earlier else None
        hints = Hints(guess, accuracy, earlier is not None and earlier._effort.stalled)
        rows = solve_hybrid(domain._state, samples, options, hints)
    else:
        rows = solve_saddle_point(mesh, samples, options)
    remove_means(mesh, samples, rows.potential)
    flux = as_function(domain, samples.elements.flux, rows.flux, "flux")
    potential = as_function(domain, samples.elements.potential, rows.potential, "potential")
    dofs = sum(f.function_space.dofmap.index_map.size_global for f in (flux, potential))
    return Solution(flux, potential, domain, problem, dofs, samples, rows.effort)
