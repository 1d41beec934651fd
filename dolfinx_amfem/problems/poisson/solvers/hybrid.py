"""The hybridised solver: choose how to solve the trace system, and solve it to a balanced flux."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import largest
from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError, cholesky, sets_tolerance
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .condensation import Recovered
from .effort import Effort, Hints, Solved
from .preconditioner import attach_constant, trace_multigrid
from .ridge_system import RidgeSystem
from .trace_system import TraceSystem

# Up to so many traces, factorising is quicker than iterating.
_FACTORISED = {2: 4_000, 3: 2_000}
# Up to so many, a factorisation in 2D is a safe way out of a slow iteration.
_AFFORDABLE = 5_000_000
_MANY_ITERATIONS = 2_000
# The mismatch of normal fluxes that is aimed at, relative to the largest flux through a facet.
_MISMATCH = 1e-10


class HybridSolver:
    """Solves for any number of loads with one operator, which the first sets up.

    It falls back on a factorisation if multigrid stalls and no options forbid that.

    Attributes:
        effort: That of all solves so far.
    """

    def __init__(self, stack: ExitStack, system: System, options: Options) -> None:
        self._stack, self._options = stack.enter_context(ExitStack()), options
        kind = RidgeSystem if system.layers and system.layers.ridges else TraceSystem
        self._traces, self.effort = kind(system), Effort(0)
        self._linear: LinearSolver | None = None

    def solve(self, load: Load, hints: Hints) -> Solved:
        """Solve. Collective."""
        traces = self._traces
        traces.take(load)
        if self._linear is None:
            self._set_up(traces, self._choose(traces))
        try:
            solution = self._iterate(traces, hints)
        except SolveError:
            if self._options or self._preconditioner != "mg":
                raise
            self._stack.close()
            self._set_up(traces, "cholesky")
            self.effort = self.effort._replace(stalled=True)
            solution = self._iterate(traces, Hints())
        return traces.finished(solution)

    def _is_affordable(self, traces: TraceSystem) -> bool:
        return traces.mesh.dim == 2 and traces.size <= _AFFORDABLE

    def _choose(self, traces: TraceSystem) -> str:
        is_direct = (
            traces.size <= _FACTORISED[traces.mesh.dim]
            or self._options.get("ksp_type") == "preonly"
        )
        is_direct |= self.effort.stalled and self._is_affordable(traces)
        return self._options.get("pc_type", "cholesky" if is_direct else "mg")

    def _set_up(self, traces: TraceSystem, preconditioner: str) -> None:
        mesh, stack, options = traces.mesh, self._stack, self._options
        defaults: dict[str, Any] = cholesky(mesh.comm, mesh.dim)
        if preconditioner not in ("lu", "cholesky"):
            # Multigrid gets about as many iterations as the factorisation would cost.
            limit = (
                45
                if self._is_affordable(traces)
                else min(80 + traces.size // 1000, _MANY_ITERATIONS)
            )
            defaults = {"ksp_type": "cg", "ksp_max_it": _MANY_ITERATIONS if options else limit}
            if options.get("ksp_type", "cg") == "cg":
                defaults["ksp_norm_type"] = "natural"  # the energy norm of the error, roughly
            if not options:
                defaults["ksp_min_it"] = 1  # the rate of convergence tells how far to trust it
        cycle = None
        if preconditioner == "mg":
            is_assembled = any("mg_" in name for name in options)
            cycle = trace_multigrid(stack, traces, is_assembled)
        matrix = cycle.operators[0] if cycle else traces.matrix()[0].assembled(stack)
        self._linear = LinearSolver(
            stack, matrix, defaults | (cycle.options() if cycle else {}), options
        )
        if cycle:
            cycle.attach(self._linear.ksp.getPC())
        elif "pc_type" in options:
            attach_constant(stack, matrix, traces.system.elements)
        self._preconditioner = preconditioner

    def _iterate(self, traces: TraceSystem, hints: Hints) -> Recovered:
        assert self._linear is not None
        solver, before = self._linear, self._linear.iterations
        start = (
            hints.guess()
            if hints.guess
            and traces.takes_guesses
            and self._preconditioner not in ("lu", "cholesky")
            else None
        )
        try:
            if hints.accuracy is None or self._options or self._preconditioner != "mg":
                return _solve_fully(traces, solver, start, sets_tolerance(self._options))
            self.effort = self.effort._replace(is_tight=False)
            return _solve_roughly(traces, solver, start, hints.accuracy)
        finally:
            self.effort = self.effort._replace(
                iterations=self.effort.iterations + solver.iterations - before
            )


def _measure(traces: TraceSystem, solution: Recovered) -> tuple[np.ndarray, float, float]:
    """The mismatch on the owned facets, its size and the size that will do."""
    comm, mismatch = traces.mesh.comm, traces.residual(solution)
    if not np.isfinite(size := largest(comm, mismatch)):
        raise SolveError("the problem of a cell is singular or overflows")
    return mismatch, size, _MISMATCH * largest(comm, solution.flux) + traces.noise(solution)


def _solve_fully(
    traces: TraceSystem, solver: LinearSolver, start: np.ndarray | None, once: bool
) -> Recovered:
    """Solve for the traces, then correct the flux itself until the normal components match.

    Where the potential is large and its differences small, rounding the traces alone would spoil
    the balance. The later corrections are therefore never added to them.
    """
    moments = traces.first_traces(start)
    mismatch, first, goal = _measure(traces, traces.recover(moments))
    # The flux of a constant guess is far larger than the true one, and so is that goal.
    rtol = 0.01 * _MISMATCH if start is None or not first else min(0.2 * goal / first, 0.1)
    solution = traces.recover(moments + traces.change(solver.solve(mismatch, rtol)))
    sizes = [math.inf] * 5
    # Under extreme contrast the matrix itself is inexact, and each step gains only a little.
    while len(sizes) < 60:
        mismatch, size, goal = _measure(traces, solution)
        goal = max(goal, 1e-28 * first)  # ends the chase of a flux that is exactly zero
        if once or size <= goal:
            solution.flux[:] += traces.correction(solution)
            return solution
        if size > 0.5 * sizes[-5]:
            break
        sizes.append(size)
        rtol = np.clip(0.2 * goal / size, 0.01 * _MISMATCH, 0.1)
        traces.recover(traces.change(solver.solve(mismatch, rtol)), onto=solution)
    raise SolveError(f"the normal fluxes still differ by {size / goal * _MISMATCH:.0e} of the flux")


def _solve_roughly(
    traces: TraceSystem, solver: LinearSolver, start: np.ndarray | None, accuracy: float
) -> Recovered:
    """Solve until the flux is about so near the discrete one, in the energy norm.

    The iteration's residual measures the broken flux alone, and that only as well as multigrid
    works. Making the flux conforming can cost far more in stretched cells, so that is measured.
    """
    comm, distance = traces.mesh.comm, Distance(traces.system, degree=traces.system.elements.order)
    solution, atol = traces.recover(traces.first_traces(start)), accuracy
    for _ in range(8):
        change = solver.solve(_measure(traces, solution)[0], 0.01 * _MISMATCH, atol)
        correction = traces.correction(traces.recover(traces.change(change), onto=solution))
        error = max(
            solver.energy_error(),
            math.sqrt(comm.allreduce(distance.squares(correction).sum())),
        )
        if error <= 2 * accuracy:
            solution.flux[:] += correction
            return solution
        atol = solver.ksp.getResidualNorm() * accuracy / error
    raise SolveError("its algebraic error does not fall")
