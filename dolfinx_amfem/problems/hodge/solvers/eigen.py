"""The smallest positive eigenvalues, by SLEPc's Krylov–Schur method on the solution operator."""

import warnings
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.signals import deferred_signals
from dolfinx_amfem.fem.linear import Options, SolveError, own
from dolfinx_amfem.problems.hodge.algebra import as_vector, diagonal, times

from .base import Basis, Shell, Solver

_PREFIX = "amfem_"
_TOLERANCE = 1e-8  # of the residual; the error of an eigenvalue is its square
_EQUAL = 1e-7
# If SLEPc needs more than a few restarts, up to _SHIFTS shifts are tried, and then many restarts.
_FEW_RESTARTS, _MANY_RESTARTS, _SHIFTS = 8, 500, 5

type Modes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Eigenvalues, rising, with a vector (σ, u) for each and whether its σ vanishes."""


def lowest_modes(solver: Solver, count: int, options: Options) -> Modes:
    """`count` modes, by a `solver` that knows its kernel, with SLEPc's `options`. Collective."""
    system = solver.system
    free = system.mesh.comm.allreduce(int(system.u.is_free[: system.u.size].sum()))
    if (available := free - len(solver.kernel)) < count:
        raise ValueError(
            f"This mesh has only {available} positive eigenvalues, and count is {count}. Refine it "
            "first."
        )
    with ExitStack() as stack:
        search = _Search(stack, solver, options)
        values = search.extend(count)
        if unused := [name for name in options if _is_ignored(name)]:
            warnings.warn(f"SLEPc did not use the options {unused}.", stacklevel=2)
        # A Krylov space holds one vector of each eigenspace, but for rounding. So search the
        # complement of those found, until the next eigenvalue lies beyond the wanted ones.
        while len(values) < available:
            values += search.extend(1)
            if values[-1] > sorted(values)[count - 1] * (1 + _EQUAL):
                break
    wanted = np.flatnonzero(np.array(values) <= sorted(values)[count - 1] * (1 + _EQUAL))
    vectors = np.array([values[i] * solver.solve(search.found.duals[i]) for i in wanted])
    return _separated(solver, vectors, count)


def _is_ignored(name: str) -> bool:
    return hasattr(PETSc.Options, "used") and not PETSc.Options().used(_PREFIX + name)


class _Search:
    """Finds modes in turn, and keeps them in `found`."""

    def __init__(self, stack: ExitStack, solver: Solver, options: Options) -> None:
        self.found, self._system = Basis(solver.system), solver.system
        self._stack, self._unshifted, self._solver, self._shift = stack, solver, solver, 0.0
        self._shifts_left, self._unit = _SHIFTS, solver.system.layout.lengths.max() ** 2
        self._generator = np.random.default_rng([1, solver.system.mesh.comm.rank])
        database = PETSc.Options(_PREFIX)
        for name, value in options.items():
            database[name] = value
            stack.callback(database.delValue, name)

    def extend(self, count: int) -> list[float]:
        """Add the next modes to those found, and return their eigenvalues."""
        pairs: list[tuple[float, np.ndarray]] = []
        while self._shifts_left and not (pairs := self._run(count, _TOLERANCE, _FEW_RESTARTS)):
            self._move_closer()
        if not (pairs := pairs or self._run(count, _TOLERANCE, _MANY_RESTARTS)):
            raise SolveError("SLEPc did not separate the eigenvalues")
        self._shifts_left = 0  # a shift must lie below all eigenvalues, so none can help further
        for _, mode in pairs:
            self.found.add(mode)
        return [value for value, _ in pairs]

    def _move_closer(self) -> None:
        """In a thin domain the eigenvalues crowd far from zero. A shift just below spreads them."""
        self._shifts_left -= 1
        for value, _ in self._run(1, 1e-2, _FEW_RESTARTS):
            shift = value - 0.03 * (value - self._shift)
            if solver := self._unshifted.shifted(self._stack, shift):
                self._solver, self._shift = solver, shift
                return
        self._shifts_left = 0

    def _inverse(self, load: np.ndarray) -> np.ndarray:
        """The solution operator over ℓ², on the forms that are orthogonal to the modes found."""
        system = self._system
        load = self.found.balanced(load * system.u.is_free[: system.u.size])
        return self.found.without(self._solver.solve(load)[system.split :]) / self._unit

    def _run(self, count: int, tolerance: float, restarts: int) -> list[tuple[float, np.ndarray]]:
        """The next eigenvalues and modes; none unless all converge."""
        from slepc4py import SLEPc  # nothing else needs it

        system, mass, inverse = self._system, self._system.u.mass, Shell(self._inverse)
        with ExitStack() as stack:
            # Shift and invert never applies the Laplacian: only its inverse, as a preconditioner.
            laplacian = Shell(np.zeros_like).as_matrix(stack, mass)
            eps = own(stack, SLEPc.EPS().create(mass.comm))
            eps.setOptionsPrefix(_PREFIX)
            eps.setOperators(laplacian, mass)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setDimensions(count, min(count + max(count, 20), mass.getSize()[0]))
            eps.setTolerances(tolerance, restarts)
            eps.setPurify(False)
            transformation = own(stack, eps.getST())
            transformation.setType("sinvert")
            ksp = own(stack, transformation.getKSP())
            ksp.setType("preonly")
            inverse.attach(stack, ksp)
            eps.setFromOptions()

            start = self._inverse(system.noise(self._generator) * np.sqrt(diagonal(mass)))
            eps.setInitialSpace(as_vector(stack, mass, start / system.norm(start)))
            with deferred_signals():
                eps.solve()
            pairs, vector = [], own(stack, mass.createVecRight())
            for i in range(count if eps.getConverged() >= count else 0):
                value = self._shift + eps.getEigenpair(i, vector).real / self._unit
                pairs.append((value, vector.array_r.copy()))
        return pairs


def _separated(solver: Solver, vectors: np.ndarray, count: int) -> Modes:
    """The first `count` modes of Rayleigh–Ritz for ‖du‖² − ‖σ‖².

    Each mode has σ = 0 or du = 0, so that this is λ or −λ. The two kinds come apart even where
    they share an eigenvalue.
    """
    from scipy.linalg import eigh

    system = solver.system

    def gram(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
        return system.dot(rows, np.array([times(matrix, row) for row in rows]).T)

    sigma, u = vectors[:, : system.split], vectors[:, system.split :]
    energy = gram(system.u.stiffness, u)
    if system.sigma:
        energy -= gram(system.sigma.mass, sigma)
    signed, mixtures = system.mesh.comm.bcast(eigh(energy, gram(system.u.mass, u)))
    order = np.argsort(np.abs(signed))[:count]
    return np.abs(signed[order]), mixtures.T[order] @ vectors, signed[order] > 0
