"""The hybridised solver: an SPD system for the potential's traces on the facets."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from .._mesh.ordered import OrderedMesh
from .._mesh.state import State
from .._parallel import largest, total
from .._sampling import Samples
from . import multigrid
from .condensation import Condensation, Recovered
from .floating import pinned_cells
from .linear import LinearSolver, Options, SolveError, cholesky, csr_matrix, sets_tolerance
from .traces import outflows, traces

# Up to so many traces, factorising is quicker than iterating.
_FACTORISED = {2: 4_000, 3: 2_000}
_MAX_ITERATIONS = 300
# The mismatch of normal fluxes that is aimed at, relative to the largest flux through a facet.
_MISMATCH = 1e-10


class Rows(NamedTuple):
    """What a solver returns: coefficients by cell, and how they were found."""

    flux: np.ndarray
    potential: np.ndarray
    iterations: int
    is_tight: bool


def solve_hybrid(
    state: State,
    samples: Samples,
    options: Options,
    guess: Callable[[], np.ndarray] | None = None,
    accuracy: float | None = None,
) -> Rows:
    """Solve, and fall back on a factorisation if multigrid stalls.

    Args:
        state: The mesh.
        samples: The data.
        options: The user's PETSc options.
        guess: Gives moments of the traces for an iteration to start from.
        accuracy: The algebraic error in the energy norm that an iteration may leave.
    """
    mesh = state.mesh
    system = _TraceSystem(mesh, samples)
    size = mesh.facet_map.size_global * traces(samples.elements).size
    kind = "direct" if size <= _FACTORISED[mesh.dim] else "multigrid"
    if "pc_type" in options or options.get("ksp_type") == "preonly":
        kind = "direct" if options.get("pc_type", "lu") in ("lu", "cholesky") else "chosen"
    start = guess() if guess and kind != "direct" else None
    try:
        return _attempt(state, samples, system, kind, options, start, accuracy)
    except SolveError:
        if options or kind == "direct":
            raise
    rows = _attempt(state, samples, system, "direct", options, start, accuracy)
    return rows._replace(iterations=rows.iterations + _MAX_ITERATIONS)


class _TraceSystem:
    """The condensed problem with its boundary conditions, in terms of the mismatch of fluxes."""

    def __init__(self, mesh: OrderedMesh, samples: Samples) -> None:
        self.mesh, self._samples, self._traces = mesh, samples, traces(samples.elements)
        self.cells = Condensation(mesh, samples)
        facets = mesh.cell_facets.ravel()
        self.dirichlet = facets[samples.dirichlet.slots]
        self._neumann = facets[samples.neumann.slots]
        self._outflows = outflows(mesh, samples.elements, *samples.neumann)
        self._vector = la.vector(mesh.facet_map, self._traces.size)
        self.owned = mesh.facet_map.size_local

    def matrix(self, stack: ExitStack) -> PETSc.Mat:
        """The SPD matrix that takes a change of the traces to the mismatch it removes."""
        mesh, size = self.mesh, self._traces.size
        is_fixed = np.zeros(len(mesh.facet_slots), bool)
        is_fixed[self.dirichlet] = True
        starts, columns, values = self.cells.matrix(is_fixed)
        # A spring on one trace removes the constant from the kernel. Balanced data leaves it slack.
        pins = mesh.cell_facets[pinned_cells(mesh, self._samples), 0]
        rows = size * pins[pins < self.owned] + np.abs(self._traces.of_one).argmax()
        for row in rows:
            entries = slice(starts[row], starts[row + 1])
            values[entries] *= 1 + (columns[entries] == size * mesh.facet_map.local_range[0] + row)
        matrix = csr_matrix(stack, mesh.comm, size * self.owned, (starts, columns, values))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def first_traces(self, start: np.ndarray | None) -> np.ndarray:
        """The guess, or else a constant, with the Dirichlet data in place."""
        given = self._samples.dirichlet.values
        if start is None:
            sum_, count = total(self.mesh.comm, [given.sum(), given.size])
            start = np.tile(sum_ / max(count, 1) * self._traces.of_one, (self.owned, 1))
        moments = self.spread(start[: self.owned])
        moments[self.dirichlet] = given @ self._traces.moments
        return moments

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Rows for the owned facets, extended to the ghosts."""
        self._vector.array[: owned.size] = owned.ravel()
        self._vector.scatter_forward()
        return self._vector.array.reshape(-1, self._traces.size).copy()

    def mismatch(self, solution: Recovered) -> np.ndarray:
        """The outflow into each facet that should not be there. It is right on owned cells."""
        mismatch = solution.imbalance.copy()
        mismatch[self._neumann] -= self._outflows
        mismatch[self.dirichlet] = 0
        return mismatch

    def largest_flux(self, solution: Recovered) -> float:
        """The scale that a mismatch is measured against."""
        return largest(self.mesh.comm, solution.flux)

    def conforming_flux(self, solution: Recovered) -> np.ndarray:
        """Remove the mismatch, mostly from the more permeable side, where it costs less energy."""
        mesh, flux, k = self.mesh, solution.flux, self._samples.k_max
        mismatch = self.mismatch(solution)
        mismatch /= np.bincount(mesh.cell_facets.ravel(), k.repeat(mesh.dim + 1))[:, None]
        size = self._traces.size
        for facet, sign in enumerate(self._traces.signs):
            share = (sign * k)[:, None] * mismatch.take(mesh.cell_facets[:, facet], axis=0)
            flux[:, size * facet : size * (facet + 1)] -= share
        flux *= np.sign(mesh.determinants)[:, None]
        return flux


def _attempt(
    state: State,
    samples: Samples,
    system: _TraceSystem,
    kind: str,
    options: Options,
    start: np.ndarray | None,
    accuracy: float | None,
) -> Rows:
    mesh = state.mesh
    defaults = {"ksp_type": "cg", "ksp_max_it": 10_000}
    if options.get("ksp_type", "cg") == "cg":
        defaults["ksp_norm_type"] = "natural"
    if kind == "direct":
        defaults = cholesky(mesh.comm, mesh.dim)
    elif kind == "multigrid":
        defaults |= {"ksp_max_it": _MAX_ITERATIONS, **multigrid.options(state)}
    accuracy = accuracy if kind == "multigrid" and not options else None
    with ExitStack() as stack:
        matrix = system.matrix(stack)
        solver = LinearSolver(stack, matrix, defaults, options)
        if kind == "multigrid":
            multigrid.attach(stack, solver.ksp.getPC(), state, samples.elements)
        elif kind == "chosen":
            multigrid.attach_constant(stack, matrix, samples.elements)
        solution = _iterate(system, solver, start, accuracy, sets_tolerance(options))
    flux = system.conforming_flux(solution)
    return Rows(flux, solution.potential, solver.iterations, accuracy is None)


def _iterate(
    system: _TraceSystem,
    solver: LinearSolver,
    start: np.ndarray | None,
    accuracy: float | None,
    once: bool,
) -> Recovered:
    """Solve for the traces, then correct the flux itself until the normal components match.

    Where the potential is large and its differences small, rounding the traces alone would spoil
    the balance. The later corrections are therefore never added to them.
    """
    comm, owned = system.mesh.comm, system.owned
    moments = system.first_traces(start)
    solution = system.cells.recover(moments)
    first = np.inf
    for attempt in range(6):
        mismatch = system.mismatch(solution)[:owned]
        size = largest(comm, mismatch)
        if not np.isfinite(size):
            raise SolveError("the problem of a cell is singular or overflows")
        first = size if attempt == 0 else first
        # The second term ends the chase of a flux that is exactly zero.
        goal = max(_MISMATCH * system.largest_flux(solution), 1e-25 * first)
        if attempt > 0 and (size <= goal or once or accuracy is not None):
            return solution
        rtol = min(0.2 * goal / size, 0.1) if size else 0.1
        if attempt == 0 and start is None:  # the flux of a constant guess is far too large
            rtol = min(rtol, 0.01 * _MISMATCH)
        change = system.spread(solver.solve(mismatch, rtol, accuracy or 0.0))
        change[system.dirichlet] = 0
        if attempt == 0:
            del solution
            solution = system.cells.recover(moments + change)
        else:
            system.cells.recover(change, onto=solution)
    raise SolveError(f"the normal fluxes still differ by {size / goal * _MISMATCH:.0e} of the flux")
