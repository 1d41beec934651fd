"""Positive eigenvalues, by SLEPc's Krylov–Schur method on the solution operator."""

import warnings
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.signals import deferred_signals
from dolfinx_amfem.fem.linear import Options, SolveError, own
from dolfinx_amfem.problems.hodge.algebra import as_vector, diagonal, times

from .base import Basis, Shell, Solver
from .direct import DirectSolver

_PREFIX = "amfem_"
_TOLERANCE = 1e-8  # of the residual; the error of an eigenvalue is its square
_EQUAL = 1e-7
_FEW_MODES = 60  # with no more to spare, the Krylov space could outgrow the coclosed forms
_BESIDE = 1.000731  # a shift is so far off its target, which may be a computed eigenvalue
# If SLEPc needs more than a few restarts, up to _SHIFTS shifts are tried, and then many restarts.
_FEW_RESTARTS, _MANY_RESTARTS, _SHIFTS = 8, 500, 5

type Modes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Eigenvalues, rising, with a vector (σ, u) for each and whether its σ vanishes."""


def count_modes(solver: Solver) -> int:
    """How many positive eigenvalues there are, for a solver that knows its kernel. Collective."""
    system = solver.system
    free = system.u.is_free[: system.u.size].sum()
    if system.sigma and system.is_coclosed:
        free -= system.sigma.is_free[: system.split].sum()
    return system.mesh.comm.allreduce(int(free)) - len(solver.kernel)


def find_modes(solver: Solver, count: int, options: Options, target: float = 0.0) -> Modes:
    """The modes whose √λ lie nearest to that of a target. Collective.

    Args:
        solver: It knows its kernel. For a target other than zero it is direct.
        count: How many modes.
        options: Those of SLEPc.
        target: An eigenvalue, or any other number from zero up.
    """
    if (available := count_modes(solver)) < count:
        raise ValueError(
            f"This mesh has only {available} positive eigenvalues, and count is {count}. Refine it "
            "first."
        )
    if solver.system.is_coclosed and available <= 2 * count + _FEW_MODES:
        return _separated(solver, _spanning(solver, available), count, target**0.5)
    with ExitStack() as stack:
        search, root, shift = _Search(stack, solver, options), target**0.5, _BESIDE * target
        if target:
            search.move_to(shift)
        values = search.extend(count)
        if unused := [name for name in options if _is_ignored(name)]:
            warnings.warn(f"SLEPc did not use the options {unused}.", stacklevel=2)
        # A Krylov space holds one vector of each eigenspace, but for rounding. So search the
        # complement of those found, until the next eigenvalue lies beyond the wanted ones.
        while True:
            distances = np.abs(np.sqrt(values) - root)
            reach = (root + np.sort(distances)[count - 1]) * (1 + _EQUAL / 2) - root
            radius = max(abs((root + side) ** 2 - shift) for side in (reach, -min(reach, root)))
            if len(values) == available or (
                len(values) > count and abs(values[-1] - shift) > radius
            ):
                break
            values += search.extend(1)
        # One more solve gives σ. Beside a target it must be shifted, or low modes would grow.
        last, wanted = search.solver if target else solver, np.flatnonzero(distances <= reach)
        vectors = [(values[i] - shift) * last.solve(search.found.duals[i]) for i in wanted]
    return _separated(solver, np.array(vectors), count, root)


def _spanning(solver: Solver, count: int) -> np.ndarray:
    """Vectors that span all the modes, of which there are `count`."""
    system, span = solver.system, Basis(solver.system)
    generator, sizes = np.random.default_rng(system.mesh.comm.rank), diagonal(system.u.mass) ** 0.5
    for _ in range(count):
        span.add(solver.solve(span.balanced(sizes * system.noise(generator)))[system.split :])
    return np.array([system.padded(u) for u in span.forms])


def _is_ignored(name: str) -> bool:
    return hasattr(PETSc.Options, "used") and not PETSc.Options().used(_PREFIX + name)


class _Search:
    """Finds modes in turn, and keeps them in `found`."""

    def __init__(self, stack: ExitStack, solver: Solver, options: Options) -> None:
        self.found, self._system = Basis(solver.system), solver.system
        self._stack, self._unshifted, self.solver, self._shift = stack, solver, solver, 0.0
        self._shifts_left, self._unit = _SHIFTS, solver.system.layout.lengths.max() ** 2
        self._generator = np.random.default_rng([1, solver.system.mesh.comm.rank])
        database = PETSc.Options(_PREFIX)
        for name, value in options.items():
            database[name] = value
            stack.callback(database.delValue, name)

    def move_to(self, shift: float) -> None:
        """Find the modes by their distance from a shift."""
        assert isinstance(self._unshifted, DirectSolver)
        self.solver, self._shift = self._unshifted.at(self._stack, shift), shift
        self._shifts_left = 0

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
                self.solver, self._shift = solver, shift
                return
        self._shifts_left = 0

    def _inverse(self, load: np.ndarray) -> np.ndarray:
        """The solution operator over ℓ², on the forms that are orthogonal to the modes found."""
        system = self._system
        load = self.found.balanced(load * system.u.is_free[: system.u.size])
        return self.found.without(self.solver.solve(load)[system.split :]) / self._unit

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


def _separated(solver: Solver, vectors: np.ndarray, count: int, root: float) -> Modes:
    """The `count` modes of Rayleigh–Ritz for ‖du‖² − ‖σ‖² whose √λ lie nearest to `root`.

    Each mode has σ = 0 or du = 0, so that this is λ or −λ. The two kinds come apart even where
    they share an eigenvalue.
    """
    from scipy.linalg import eigh

    system = solver.system

    def gram(matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
        return system.dot(rows, np.array([times(matrix, row) for row in rows]).T)

    sigma, u = vectors[:, : system.split], vectors[:, system.split :]
    energy = gram(system.u.stiffness, u)
    if system.sigma and not system.is_coclosed:
        energy -= gram(system.sigma.mass, sigma)
    signed, mixtures = system.mesh.comm.bcast(eigh(energy, gram(system.u.mass, u)))
    order = np.argsort(np.abs(np.abs(signed) ** 0.5 - root))[:count]
    order = order[np.argsort(np.abs(signed[order]))]
    return np.abs(signed[order]), mixtures.T[order] @ vectors, signed[order] > 0
