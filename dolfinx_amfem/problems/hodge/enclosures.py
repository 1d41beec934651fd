"""Eigenvalues between proven bounds, wherever they are those of a scalar Laplacian.

That is so for 0-forms, with u = 0 on the essential boundary, and for n-forms, with u = 0 on the
natural one. In the plane the 1-forms have the eigenvalues of both. The bounds come in three steps:

1. Lagrange elements give upper bounds Λ_j, by the min–max principle.
2. The mixed values of RT1 give the rough lower bounds λ_h / (1 + δ²λ_h), where δ is the largest
   diameter of a cell over π (Gallistl).
3. Given any ρ with Λ_m < ρ ≤ λ_(m+1), the method of Lehmann and Goerisch makes the first m lower
   bounds about as sharp as the upper ones.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import largest
from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.refinement.refine import refine

from .algebra import diagonal, times
from .calculus import Complex
from .problem import HodgeEigenproblem
from .solvers.base import Solver
from .solvers.direct import DirectSolver
from .solvers.eigen import count_modes, find_modes
from .solving import LOADS_FOR_MODES, Task
from .statement import Essential
from .topology import Layout, floating_parts, layout_of

_SPARE = (
    3,
    15,
)  # modes beyond the wanted ones, among which to look for a gap: first few, then more
_GAP = 0.05  # a relative gap that is wide enough
_CELLS = 60_000  # the mesh of step 2 gains no more cells than this
_ROUNDING = 1e-14  # of a quadratic form, relative to the sum of its diagonal terms


def eigenvalue_bounds(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """Proven lower and upper bounds of the true eigenvalues. Collective.

    They exist for k = 0 and k = n, and for any k in 2D, on domains with straight cells. Their
    distance is about the error of `solution.eigenvalues`.

    Args:
        solution: That of a `HodgeEigenproblem`.

    Returns:
        Two arrays like `solution.eigenvalues`: lower and upper.
    """
    problem = getattr(solution, "problem", None)
    if not isinstance(problem, HodgeEigenproblem):
        raise TypeError(
            f"Expected the solution of a HodgeEigenproblem, not {type(solution).__name__}. Pass "
            "what solve returns for one, or result.solution."
        )
    state, dim = state_of(solution.domain), state_of(solution.domain).mesh.dim
    if dim == 3 and problem.k in (1, 2):
        raise ValueError(
            f"No lower bound can be proven for k = {problem.k} in 3D. These include Maxwell's "
            "eigenvalues, and no method is known to prove that none of them was missed. There are "
            "bounds for k = 0 and k = 3; otherwise use the estimate."
        )
    if state.bend or state.projections:
        raise ValueError(
            "No bounds can be proven on a curved domain, whose integrals are not exact. Use the "
            "estimate, or a domain with straight cells."
        )
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise RuntimeError("eigenvalue_bounds counts pivots with MUMPS. Use a PETSc that has it.")
    scalars = [_Scalar(problem.essential, k) for k in (0, dim) if problem.k in (k, 1)]
    found = [_bounds(one, solution.domain, problem.degree, problem.count) for one in scalars]
    # If each number lies in its interval, the j-th least lies between the j-th least ends.
    lower, upper = np.sort(np.hstack(found))[:, : problem.count]
    return lower, upper


class _Scalar(NamedTuple):
    """The scalar Laplacian with the eigenvalues of the k-forms, for k = 0 or k = n."""

    essential: Essential
    k: int

    def task(self, domain: Domain, k: int, degree: int) -> Task:
        """It with Lagrange elements if `k` is 0, and with mixed ones if it is n."""
        state = state_of(domain)
        layout = layout_of(state, self.essential)
        if k != self.k:
            layout = Layout(layout.natural, layout.essential, layout.bodies, layout.lengths)
        return Task(domain, Complex(state.mesh.dim, k, degree, "trimmed"), layout, LOADS_FOR_MODES)


class _Ritz(NamedTuple):
    """Orthonormal Lagrange modes.

    Attributes:
        values: Their Rayleigh quotients Λ, rising.
        rounding: That of each quotient.
        rows: The modes in broken polynomials, as (modes, cells, nodes).
    """

    values: np.ndarray
    rounding: np.ndarray
    rows: np.ndarray

    def gap(self, count: int) -> tuple[int, float]:
        """The m from `count` up for which 1 − Λ_m/Λ_(m+1) is largest, and that gap."""
        gaps = 1 - self.values[count - 1 : -1] / self.values[count:]
        return count + int(gaps.argmax()), gaps.max()


def _bounds(scalar: _Scalar, domain: Domain, degree: int, count: int) -> np.ndarray:
    """A row of lower and one of upper bounds."""
    state, dim = state_of(domain), state_of(domain).mesh.dim
    zeros = {len(floating_parts(state, scalar.task(domain, k, 1).layout, k)[1]) for k in (0, dim)}
    if len(zeros) > 1:
        raise ValueError(
            "Parts of the domain touch only in points or edges, so the discrete problem lacks some "
            "of the true zero eigenvalues. Part them, or join them by a facet."
        )
    for spare in _SPARE:
        while not (ritz := scalar.task(domain, 0, degree).run(partial(_ritz, count + spare))):
            domain = refine(domain)
        if ritz.gap(count)[1] >= _GAP:
            break
    assert ritz is not None
    upper, (m, gap), fine = ritz.values + ritz.rounding, ritz.gap(count), domain
    most = state.mesh.cell_map.size_global + _CELLS
    for share in (gap / 2, gap / 8):  # δ²λ is the share of λ that step 2 may lose
        fine = _with_diameter(fine, np.pi * np.sqrt(share / upper[m]), most)
        task = replace(scalar.task(fine, dim, 1), method="direct")
        lower = task.run(partial(_rough_bounds, m + 1))
        if lower[m] > upper[m - 1] * (1 + gap / 8):
            break
    task = replace(scalar.task(domain, dim, degree + 1), loads=m)
    fluxes = task.run(partial(_products_of_fluxes, ritz.rows[:m]))
    for j in range(m, 0, -1):  # each pass sharpens the ρ of the next
        if lower[j] > upper[j - 1] * (1 + 1e-6):
            lower[:j] = np.maximum(lower[:j], _lehmann(ritz, fluxes[:j, :j], lower[j]))
    return np.array([lower[:count], upper[:count]])


def _ritz(count: int, solver: Solver) -> _Ritz | None:
    """None if the mesh has too few modes."""
    if count_modes(solver) < count:
        return None
    system, (values, vectors, _) = solver.system, find_modes(solver, count, {})
    rounding = _ROUNDING * system.dot(vectors**2, diagonal(system.u.stiffness))
    table = basis(system.u.element, system.forms.source_element.basix_element.points)
    return _Ritz(values, rounding, np.array([system.u.rows(u) @ table.T for u in vectors]))


def _with_diameter(domain: Domain, diameter: float, most: int) -> Domain:
    """The domain with no cell wider than this, or as near to that as `most` cells come."""
    while True:
        mesh = state_of(domain).mesh
        sizes = mesh.geometry.diameters[: mesh.num_owned]
        widest = largest(mesh.comm, sizes)
        cells = np.flatnonzero(sizes > max(diameter, widest / 1.5))
        more = (2**mesh.dim - 1) * mesh.comm.allreduce(len(cells))
        if not more or mesh.cell_map.size_global + more > most:
            return domain
        domain = refine(domain, cells)


def _rough_bounds(count: int, solver: Solver) -> np.ndarray:
    """Step 2. Where the mesh has too few modes, the last bound serves for the rest."""
    assert isinstance(solver, DirectSolver)
    mesh, values = solver.system.mesh, np.zeros(1)
    if found := min(count, count_modes(solver)):
        values = find_modes(solver, found, {})[0] * (1 - 1e-6)  # far beyond their own error
        with ExitStack() as stack:  # Sylvester's law of inertia proves that none was missed
            if solver.counted(stack, values[-1])[1] > np.sum(values < values[-1] * (1 - 1e-6)):
                raise RuntimeError("SLEPc missed an eigenvalue. Try another mesh.")
    values = np.pad(values, (0, count - len(values)), mode="edge")
    return values / (1 + (largest(mesh.comm, mesh.geometry.diameters) / np.pi) ** 2 * values)


def _products_of_fluxes(modes: np.ndarray, solver: Solver) -> np.ndarray:
    """(σ_i, σ_j) for the least fluxes with div σ_i = u_i.

    For x = (σ, w) and the load F that is F_i·x_j + F_j·x_i − x_i·A x_j. In this form the error of
    the solver enters only by its square.
    """
    system = solver.system
    table = basis(
        system.forms._replace(degree=system.forms.degree - 1).source_element,
        system.forms.source_element.basix_element.points,
    )
    loads = [system.u.load(rows @ table.T) for rows in modes]
    solutions = np.array([solver.solve(load) for load in loads])
    work = system.dot(solutions, np.array([system.padded(load) for load in loads]).T)
    images = np.array([times(system.matrix, x) for x in solutions])
    return work + work.T - system.dot(solutions, images.T)


def _lehmann(ritz: _Ritz, fluxes: np.ndarray, rho: float) -> np.ndarray:
    """Step 3: if t_1 ≤ … ≤ t_m < 0 solve (Λ − ρ)x = t(Λ − 2ρ + ρ²F)x, λ_(m+1−j) ≥ ρ − ρ/(1 − t_j).

    F holds the products of the fluxes.
    """
    from scipy.linalg import eigh

    values, m = ritz.values[: len(fluxes)], len(fluxes)
    # The rounding of Λ and of F can only lower the bounds once it is added to the right side. On
    # the left, a change of Λ_j counts at most as 1/|t| < ρ/Λ_j times that change on the right.
    rounding = m * ritz.rounding[:m] * (1 + rho / values + (rho / values) ** 2)
    right = np.diag(values - 2 * rho + rounding) + rho**2 * fluxes
    t = eigh(np.diag(values - rho), right, eigvals_only=True)
    return (rho * t / (t - 1))[::-1]
