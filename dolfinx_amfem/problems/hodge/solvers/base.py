"""What the solvers share: they solve in the complement of the harmonic forms known so far."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.problems.hodge.algebra import times
from dolfinx_amfem.problems.hodge.system import System


class Shell:
    """A function of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the function of x."""
        y.array_w[:] = self._function(x.array_r)

    apply = mult

    def as_matrix(self, stack: ExitStack, like: PETSc.Mat) -> PETSc.Mat:
        """The function as a matrix with the sizes of another."""
        return own(stack, PETSc.Mat().createPython(like.getSizes(), self, like.comm)).setUp()

    def attach(self, stack: ExitStack, ksp: PETSc.KSP) -> None:
        """Become the preconditioner."""
        preconditioner = own(stack, ksp.getPC())
        preconditioner.setType("python")
        preconditioner.setPythonContext(self)


class Basis:
    """L²-orthonormal k-forms. Its methods are collective.

    Attributes:
        forms: Their owned dofs, a row for each.
        duals: The mass matrix times each.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.forms = self.duals = np.empty((0, system.u.size))

    def __len__(self) -> int:
        return len(self.forms)

    def add(self, u: np.ndarray) -> None:
        """Extend the span by a form."""
        u = self.without(self.without(u))
        u /= self._system.norm(u)
        self.forms = np.vstack([self.forms, u])
        self.duals = np.vstack([self.duals, times(self._system.u.mass, u)])

    def without(self, u: np.ndarray) -> np.ndarray:
        """The part of a form that is orthogonal to the span."""
        return u - self._system.dot(self.duals, u) @ self.forms

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """`without` for a form f that is given as the functional (f, ·)."""
        return load - self._system.dot(self.forms, load) @ self.duals


class Solver(ABC):
    """Inverts A orthogonally to `kernel`, the known harmonic forms. Its methods are collective."""

    settled: float
    """A form is harmonic if `excess` finds no larger share of it."""

    faintest = 1.0
    """The `size` that a random form can be expected to have along any harmonic form."""

    def __init__(self, system: System) -> None:
        self.system, self.kernel = system, Basis(system)

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The iterations of all solves so far."""

    @abstractmethod
    def random_form(self, generator: np.random.Generator) -> np.ndarray:
        """A form with a part along every harmonic form."""

    @abstractmethod
    def squares(self, u: np.ndarray) -> np.ndarray:
        """What each dof adds to the square of the norm that suits the solver."""

    @abstractmethod
    def excess(self, x: np.ndarray) -> np.ndarray:
        """Most of the part of a vector that is not harmonic. `kernel` may be incomplete."""

    @abstractmethod
    def polished(self, x: np.ndarray) -> np.ndarray:
        """A nearly harmonic vector made harmonic. `kernel` must nearly span them all."""

    @abstractmethod
    def solve_in_range(self, right: np.ndarray) -> np.ndarray:
        """A solution for a right-hand side in the range of A."""

    def shifted(self, stack: ExitStack, shift: float) -> "Solver | None":
        """A solver for the Laplacian less a shift, if that is known to be below the spectrum."""
        return None

    def size(self, u: np.ndarray) -> float:
        """The norm of a form, from `squares`."""
        return math.sqrt(self.system.mesh.comm.allreduce(self.squares(u).sum()))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The vector (σ, u) for the load (f, ·)."""
        system = self.system
        if len(self.kernel):
            given = load
            load = self.kernel.balanced(self.kernel.balanced(load))  # twice, against rounding
            before, after = (system.sum_by_body(system.padded(f**2)) for f in (given, load))
            load *= (after > 1e-28 * before)[system.u.bodies]  # else f was harmonic on that body
        return self.deflated(self.solve_in_range(system.padded(load)))

    def deflated(self, x: np.ndarray) -> np.ndarray:
        """The vector, from which the known harmonic forms are taken in place."""
        x[self.system.split :] = self.kernel.without(x[self.system.split :])
        return x
