"""PETSc solvers that raise when they fail, and are destroyed on all ranks together."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import largest
from dolfinx_amfem.core.signals import deferred_signals

type Options = Mapping[str, Any]

_prefixes: set[str] = set()  # of the options of the solvers that are alive
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.startswith("DIVERGED")}


class SolveError(RuntimeError):
    """The linear solver did not reach its goal."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The linear solve failed: {cause}. Check petsc_options if you gave any; otherwise try "
            "petsc_options={'pc_type': 'lu'} or the other method, and look for extreme cells or "
            "permeabilities."
        )


def own[T](stack: ExitStack, petsc_object: T) -> T:
    """Destroy an object with the stack: on all ranks at once, unlike the garbage collector."""
    stack.callback(petsc_object.destroy)  # type: ignore[attr-defined]
    return petsc_object


def check_options(options: Options | None) -> dict[str, Any]:
    """The user's options, without leading dashes."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError("petsc_options must be a dict such as {'pc_type': 'gamg'}.")
    return {str(name).lstrip("-"): value for name, value in (options or {}).items()}


def sets_tolerance(options: Options) -> bool:
    """Whether the user has chosen how accurately to solve."""
    return "ksp_rtol" in options or "ksp_atol" in options or options.get("ksp_norm_type") == "none"


def cholesky(comm: MPI.Intracomm, dim: int) -> dict[str, Any]:
    """The options of a sparse Cholesky factorisation."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options["pc_factor_mat_solver_type"] = "mumps"
        options["mat_mumps_icntl_7"] = 0 if dim == 2 else 7  # AMD is much the quickest in 2D
        options["mat_mumps_icntl_14"] = 60
    elif comm.size == 1:
        options["pc_factor_mat_ordering_type"] = "nd"
    else:
        options["pc_type"] = "redundant"
    return options


class LinearSolver:
    """A KSP for `matrix`, destroyed with `stack`. The user's `options` override `defaults`.

    Attributes:
        ksp: The KSP. Its options are read at the first solve.
        iterations: The iterations of all solves so far.
    """

    def __init__(
        self, stack: ExitStack, matrix: PETSc.Mat, defaults: Options, options: Options
    ) -> None:
        self.ksp, self.iterations = own(stack, PETSc.KSP().create(matrix.comm)), 0
        self.ksp.setOperators(matrix)
        # A run in time keeps its solver while the user solves other problems.
        names = (f"amfem{number or ''}_" for number in count())
        self._prefix = next(name for name in names if name not in _prefixes)
        _prefixes.add(self._prefix)
        stack.callback(_prefixes.remove, self._prefix)
        self.ksp.setOptionsPrefix(self._prefix)
        self._comm = matrix.comm.tompi4py()
        self._solution, self._right = (own(stack, vector) for vector in matrix.createVecs())
        self._given, self._database = options, PETSc.Options(self._prefix)
        self._is_set_up = False
        self.ksp.setConvergenceHistory(reset=True)
        for name, value in {**defaults, **options}.items():
            self._database[name] = value
            stack.callback(self._database.delValue, name)

    def solve(self, right: np.ndarray, rtol: float = 0.0, atol: float = 0.0) -> np.ndarray:
        """Solve for the owned entries `right`, to `rtol` or `atol` unless the user has set any."""
        try:
            if not self._is_set_up:
                self.ksp.setFromOptions()
            if not sets_tolerance(self._given):
                self.ksp.setTolerances(rtol=rtol, atol=max(atol, 1e-300))
            self._right.array[:] = right.ravel()
            with deferred_signals():
                self.ksp.solve(self._right, self._solution)
        except PETSc.Error as error:
            raise SolveError(f"PETSc reports {error}") from error
        self.iterations += self.ksp.getIterationNumber()
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SolveError(f"{_REASONS[reason]} after {self.iterations} iterations")
        if not np.isfinite(largest(self._comm, self._solution.array_r)):
            raise SolveError("its solution is not finite")
        if not self._is_set_up and (unused := [n for n in self._given if self._is_ignored(n)]):
            warnings.warn(f"PETSc did not use the options {unused}.", stacklevel=2)
        self._is_set_up = True
        return self._solution.array_r.reshape(right.shape).copy()

    def energy_error(self) -> float:
        """An estimate of the error that conjugate gradients left, from how fast they converged.

        The preconditioned residual alone understates it, by up to the root of the condition number.
        """
        norms = self.ksp.getConvergenceHistory()
        if len(norms) < 2 or norms[-1] == 0:
            return norms[-1]
        rate = min((norms[-1] / norms[0]) ** (1 / (len(norms) - 1)), 0.99)
        return norms[-1] * (1 + rate) / (1 - rate)

    def _is_ignored(self, name: str) -> bool:
        return hasattr(self._database, "used") and not PETSc.Options().used(self._prefix + name)
