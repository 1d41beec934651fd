"""Factorise A once, made regular by a term just above rounding, and refine iteratively."""

from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError, cholesky, own
from dolfinx_amfem.problems.hodge.algebra import add_to_diagonal, diagonal, scale, times
from dolfinx_amfem.problems.hodge.system import System, heights

from .base import Solver

# This share of the diagonal makes A regular. A multiple of the mass matrix suits only some cells.
_REGULARISATION = 1e-12
_ACCURATE, _TOLERABLE = 1e-9, 1e-5
_WORKSPACES = (100, 600, 4000)


class DirectSolver(Solver):
    """LDLᵀ of A, less a multiple of u's mass matrix, scaled to be the same in all units.

    The factors of `system` are destroyed with `stack`. `options` go to PETSc, `is_singular` says
    whether A may have a kernel, and `shift` is the multiple.
    """

    settled = 0.1  # rounding moves even a harmonic form by so much, though within the kernel

    def __init__(
        self,
        stack: ExitStack,
        system: System,
        options: Options,
        is_singular: bool,
        shift: float = 0.0,
    ) -> None:
        super().__init__(system)
        self._stack, self._options, self._operator = stack, options, system.matrix
        mass, stiffness = system.u.mass, system.u.stiffness
        is_top = system.forms.k == system.mesh.dim  # then dδ stands in for the missing δd
        lengths = system.u.spread(heights(system.mesh)) if is_top else system.u.lengths
        self._weights = diagonal(stiffness) + diagonal(mass) / lengths**2
        of_sigma = diagonal(system.sigma.mass) if system.sigma else np.empty(0)
        self._scales = np.append(of_sigma, self._weights) ** -0.5
        if shift:
            blocks = [list(row) for row in system.blocks]
            blocks[-1][-1] = shifted = own(stack, stiffness.copy())
            shifted.axpy(-shift, mass)
            add_to_diagonal(shifted, shift * ~system.u.is_free[: system.u.size])
            self._operator = own(stack, PETSc.Mat().createNest(blocks, comm=system.mesh.comm))
        self._matrix = own(stack, self._operator.convert("aij", PETSc.Mat()))
        add_to_diagonal(self._matrix, system.padded(_REGULARISATION * is_singular * self._weights))
        scale(self._matrix, self._scales, self._scales)
        self._factors = self._factorise()

    @property
    def iterations(self) -> int:
        """How often the factors were applied."""
        return self._factors.iterations

    def random_form(self, generator: np.random.Generator) -> np.ndarray:
        """White noise in the scaled unknowns."""
        return self.system.noise(generator) / np.sqrt(self._weights)

    def squares(self, u: np.ndarray) -> np.ndarray:
        """The squares of the scaled unknowns."""
        return self._weights * u**2

    def excess(self, x: np.ndarray) -> np.ndarray:
        """The regular inverse times Ax. Subtracting it from x is a step of inverse iteration."""
        return self._inverse(times(self._operator, x))

    def polished(self, x: np.ndarray) -> np.ndarray:
        """Refine with no load."""
        return self._refined(x, np.zeros_like(x))

    def shifted(self, stack: ExitStack, shift: float) -> Solver | None:
        """Factorise again, and keep the factors if no eigenvalue lies below the shift."""
        if self._options or not PETSc.Sys.hasExternalPackage("mumps"):
            return None
        other, below = self.counted(stack, shift)
        return None if below else other

    def at(self, stack: ExitStack, shift: float, options: Options | None = None) -> "DirectSolver":
        """The solver for any `shift`, destroyed with `stack`. The `options` default to ours."""
        other = DirectSolver(stack, self.system, options or self._options, False, shift)
        other.kernel = self.kernel
        return other

    def counted(self, stack: ExitStack, shift: float) -> tuple["DirectSolver", int]:
        """`at`, and the number of positive eigenvalues below the shift, by the pivots' signs."""
        other = self.at(stack, shift, {"mat_mumps_icntl_13": 1})  # ScaLAPACK counts no pivots
        factors = own(stack, own(stack, other._factors.ksp.getPC()).getFactorMatrix())
        expected = self.system.mesh.comm.allreduce(self.system.split) + len(self.kernel)
        return other, factors.getMumpsInfog(12) - expected

    def solve_in_range(self, right: np.ndarray) -> np.ndarray:
        """Apply the factors, and refine."""
        return self._refined(self.deflated(self._inverse(right)), right)

    def _refined(self, x: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Correct until rounding takes over. The last correction then tells the error."""
        system, last = self.system, np.inf
        while True:
            correction = self.deflated(self._inverse(right - times(self._operator, x)))
            x = x + correction
            change, size = (system.norm(vector[system.split :]) for vector in (correction, x))
            if change <= _ACCURATE * size:
                return x
            if not change < 0.7 * last:
                if change <= _TOLERABLE * size:
                    return x
                raise SolveError(f"rounding leaves a relative error of {change / size:.0e}")
            last = change

    def _inverse(self, right: np.ndarray) -> np.ndarray:
        return self._scales * self._factors.solve(self._scales * right, rtol=_ACCURATE)

    def _factorise(self, workspaces: tuple[int, ...] = _WORKSPACES) -> LinearSolver:
        """Pivoting can outgrow the workspace that MUMPS foresees, so retry."""
        mesh = self.system.mesh
        defaults = cholesky(mesh.comm, mesh.dim) | {"mat_mumps_icntl_14": workspaces[0]}
        defaults["mat_mumps_icntl_12"] = 1  # to search for 2 × 2 pivots beforehand does not pay
        try:
            with ExitStack() as stack:
                factors = LinearSolver(stack, self._matrix, defaults, self._options)
                factors.solve(np.zeros_like(self._scales))
                self._stack.push(stack.pop_all())
                return factors
        except SolveError:
            if len(workspaces) == 1:
                raise
        return self._factorise(workspaces[1:])
