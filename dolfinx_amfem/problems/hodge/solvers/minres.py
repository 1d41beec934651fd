"""MINRES, preconditioned block by block with the inner products of HΛ^(k−1) and HΛ^k."""

import numpy as np

from dolfinx_amfem.core.parallel import largest
from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError
from dolfinx_amfem.problems.hodge.algebra import diagonal, times
from dolfinx_amfem.problems.hodge.system import System, heights

from .base import Shell, Solver
from .blocks import Blocks
from .hiptmair_xu import AMG_OPTIONS

_RTOL = 1e-10
# Where the first eigenvalue is far above ℓ⁻², as in thin domains, u is a small part of what the
# residual measures. The residual must then fall to this share of u as well.
_SHARE_OF_U = 1e3
_TOLERABLE = 1e-5
MAX_ITERATIONS = 1000


class MinresSolver(Solver):
    """Solves with A + ℓ⁻² (MQ)(MQ)ᵀ for the harmonic forms Q, which is applied but never formed.

    It takes the `system`, the user's PETSc `options`, and a `limit` on each solve's iterations.
    """

    settled = 1e-5
    is_lean = False  # whether the preconditioner is the cheaper one; see `Blocks`

    def __init__(self, system: System, options: Options, limit: int | None) -> None:
        super().__init__(system)
        options = dict(options)
        self._rtol = float(options.pop("ksp_rtol", _RTOL))
        matrix = Shell(self._regular).as_matrix(system.stack, system.matrix)
        defaults = {"ksp_max_it": limit or MAX_ITERATIONS, **AMG_OPTIONS}
        self._krylov = LinearSolver(system.stack, matrix, defaults, options)
        self._krylov.ksp.setType("minres")
        self.blocks = Blocks(system, self._krylov.ksp.getOptionsPrefix(), self.is_lean)
        Shell(self._precondition).attach(system.stack, self._krylov.ksp)
        # The cycles miss the form around a hole of size a by a factor of (a/ℓ)².
        lengths = system.layout.lengths[system.layout.bodies]
        self.faintest = largest(system.mesh.comm, lengths / heights(system.mesh)) ** -2

    @property
    def iterations(self) -> int:
        """The iterations of MINRES."""
        return self._krylov.iterations

    def random_form(self, generator: np.random.Generator) -> np.ndarray:
        """Preconditioned noise. On graded meshes MINRES would leave errors in plain noise."""
        system = self.system
        load = system.noise(generator) * np.sqrt(diagonal(system.u.mass)) / system.u.lengths
        return self._precondition(system.padded(load))[system.split :]

    def squares(self, u: np.ndarray) -> np.ndarray:
        """Each dof's part of ‖u/ℓ‖²."""
        return u * times(self.system.u.mass, u) / self.system.u.lengths**2

    def excess(self, x: np.ndarray) -> np.ndarray:
        """A short solve, which ends before rounding makes the singular system inconsistent."""
        right = times(self.system.matrix, x)
        residual, size = self._dual_norm(right), self.size(x[self.system.split :])
        return self.reduce(right, residual, max(1e-5 * residual, 1e-2 * self.settled * size))

    def polished(self, x: np.ndarray) -> np.ndarray:
        """One solve with the regular operator leaves an exactly harmonic form."""
        right = times(self.system.matrix, x)
        goal = self._rtol * self.size(x[self.system.split :])
        return x - self.reduce(right, self._dual_norm(right), goal)

    def _regular(self, x: np.ndarray) -> np.ndarray:
        result, u = times(self.system.matrix, x), slice(self.system.split, None)
        self.add_harmonic_term(result[u], x[u])
        return result

    def _precondition(self, right: np.ndarray) -> np.ndarray:
        result, u = self.blocks.times(right), slice(self.system.split, None)
        self.add_harmonic_inverse(result[u], right[u])
        return result

    def add_harmonic_term(self, load: np.ndarray, u: np.ndarray) -> None:
        """Add ℓ⁻² (MQ)(MQ)ᵀu to a load, in place."""
        if len(duals := self.kernel.duals):
            load += self.system.dot(duals, u) @ duals / self.system.u.lengths**2

    def add_harmonic_inverse(self, u: np.ndarray, load: np.ndarray) -> None:
        """Add ℓ² QQᵀ load to a form, in place."""
        if len(forms := self.kernel.forms):
            u += self.system.dot(forms, load) @ forms * self.system.u.lengths**2

    def solve_in_range(self, right: np.ndarray) -> np.ndarray:
        """Give each body a load of unit size, so that the small ones are solved as well."""
        sizes = np.sqrt(np.abs(self.system.sum_by_body(right * self._precondition(right))))
        factors = np.where(sizes > 0, sizes, 1.0)[self.system.bodies]
        return factors * self._restarted(right / factors, np.count_nonzero(sizes) ** 0.5)

    def _restarted(self, right: np.ndarray, residual: float) -> np.ndarray:
        x = np.zeros_like(right)
        goal, left = self._rtol * residual, right
        while residual > goal:
            x += self.reduce(left, residual, goal)
            left, size = right - self._regular(x), self.size(x[self.system.split :])
            residual, last = self._dual_norm(left), residual
            goal = min(goal, _SHARE_OF_U * self._rtol * size)
            if residual <= 2 * goal:
                break
            if residual > last / 2:
                if residual <= _TOLERABLE * size:
                    break
                raise SolveError(f"rounding leaves a residual of {residual / size:.0e} of u")
        return x

    def reduce(self, right: np.ndarray, residual: float, goal: float) -> np.ndarray:
        """Solve for `right`, whose norm is `residual`, until the residual's norm is `goal`."""
        if residual <= goal:
            return np.zeros_like(right)
        # With an rtol, PETSc's MINRES would also stop at least squares solutions.
        return residual * self._krylov.solve(right / residual, atol=goal / residual)

    def _dual_norm(self, right: np.ndarray) -> float:
        return float(np.sqrt(abs(self.system.dot(right, self._precondition(right)))))
