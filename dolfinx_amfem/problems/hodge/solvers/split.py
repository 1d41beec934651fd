"""Solve for 1-forms by two Poisson problems and a curl–curl problem.

With D the gradient, B = MD and CD = 0, and K = DᵀMD is the stiffness matrix of σ. So

    −M_σ σ + Bᵀu = g,   Bσ + Cu = F

comes apart into

    Kσ = DᵀF,   Cw = F − Bσ,   Kφ = g + M_σ σ − Bᵀw,   u = w + Dφ.

The curl–curl problem, which alone is large, fixes w up to a gradient, and Dφ corrects that.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError
from dolfinx_amfem.problems.hodge.algebra import times
from dolfinx_amfem.problems.hodge.system import System
from dolfinx_amfem.problems.hodge.topology import floating_parts

from .base import Shell
from .minres import MAX_ITERATIONS, MinresSolver

# For σ, w and φ. The residual of σ lies outside the range of C, so it must be far below that of w.
_SHARES_OF_GOAL = 0.03, 0.5, 0.5


class SplitSolver(MinresSolver):
    """Conjugate gradients on the three problems. Results are checked as those of MINRES are.

    On very thin cells rounding can make a singular problem diverge. MINRES then takes over.
    """

    is_lean = True

    def __init__(self, system: System, options: Options, limit: int | None) -> None:
        super().__init__(system, options, limit)
        assert system.sigma is not None
        self._sigma, self._limit, self._has_failed = system.sigma, limit, False
        # MINRES has taken the tolerance, and the options of the preconditioner that all share.
        options = {k: v for k, v in options.items() if not k.startswith(("ksp_rtol", "amg_"))}
        self._poisson = self._cg(system.sigma.stiffness, Shell(self._precondition_poisson), options)
        curl_curl = Shell(self._curl_curl).as_matrix(system.stack, system.u.stiffness)
        self._maxwell = self._cg(curl_curl, Shell(self._precondition_maxwell), options)

        floating = floating_parts(system.state, system.layout, 0)[1]
        self._is_floating = np.isin(system.sigma.bodies, floating)
        self._weights = times(system.sigma.mass, 1.0 * self._is_floating)
        self._volumes = np.where(self._is_floating, self._sums(self._weights), 1.0)

    @property
    def iterations(self) -> int:
        """Those on the curl–curl problem, and any of MINRES."""
        return self._maxwell.iterations + super().iterations

    def reduce(self, right: np.ndarray, residual: float, goal: float) -> np.ndarray:
        """By the three problems, or by MINRES once they have failed."""
        if residual > goal and not self._has_failed:
            try:
                return residual * self._split(right / residual, goal / residual)
            except SolveError:
                if self._limit in (cg.ksp.its for cg in (self._poisson, self._maxwell)):
                    raise  # MINRES would be slower still
                self._has_failed = True
        return super().reduce(right, residual, goal)

    def _split(self, right: np.ndarray, goal: float) -> np.ndarray:
        system, lengths = self.system, self._sigma.lengths
        (negative, Bt), (B, _), D = *system.blocks, system.derivative
        g, F = np.split(right, [system.split])
        first, second, third = (share * goal for share in _SHARES_OF_GOAL)

        # The powers of ℓ measure each residual as the mixed system does.
        sigma = np.zeros_like(g)
        for _ in range(2):  # on thin cells, the rounding of one pass would stall the next solve
            load = times(D, F, transposed=True)
            step = self._poisson.solve(load * lengths, atol=first) / lengths
            sigma, F = sigma + step, F - times(B, step)
        sigma -= self._sums(g - times(negative, sigma)) / self._volumes  # or φ would not exist
        w = self._maxwell.solve(F, atol=second)
        load = g - times(negative, sigma) - times(Bt, w)
        phi = self._poisson.solve(load / lengths, atol=third) * lengths
        return np.concatenate([sigma, w + times(D, phi)])

    def _curl_curl(self, w: np.ndarray) -> np.ndarray:
        self.add_harmonic_term(load := times(self.system.u.stiffness, w), w)
        return load

    def _precondition_maxwell(self, right: np.ndarray) -> np.ndarray:
        found = self.blocks.cycles[1].times(right, with_potentials=False)
        self.add_harmonic_inverse(found, right)
        return found

    def _precondition_poisson(self, right: np.ndarray) -> np.ndarray:
        """The cycle of σ, less the constants: K's kernel on bodies with no essential condition."""
        found = self.blocks.cycles[0].times(
            right - self._weights * self._sums(right) / self._volumes
        )
        return found - self._sums(self._weights * found) / self._volumes

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """For each dof of σ the sum over its body if that floats, and otherwise zero."""
        return self.system.sum_by_body(values)[self._sigma.bodies] * self._is_floating

    def _cg(self, matrix: PETSc.Mat, preconditioner: Shell, options: Options) -> LinearSolver:
        defaults = {"ksp_max_it": self._limit or MAX_ITERATIONS}
        solver = LinearSolver(self.system.stack, matrix, defaults, options)
        solver.ksp.setType("cg")
        solver.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        preconditioner.attach(self.system.stack, solver.ksp)
        return solver
