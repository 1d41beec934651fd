"""The one linear problem of magnetostatics: the potential x whose dx is nearest to a field g.

    (W dx, dv) = (W g, dv)   for all v

gives φ for W = μ, A for W = ν, and the source field for W = 1. It is singular but always
consistent, so x needs no gauge.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from types import TracebackType
from typing import Self

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.adaptive.protocols import Choices
from dolfinx_amfem.fem.forms import Spaces
from dolfinx_amfem.fem.linear import LinearSolver, Options, SolveError, cholesky, own
from dolfinx_amfem.fem.sampler import data_degree
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.hodge.algebra import add_to_diagonal, diagonal, scale, times
from dolfinx_amfem.problems.hodge.calculus import Complex, Proxy
from dolfinx_amfem.problems.hodge.kinds import field_forms, kind_of
from dolfinx_amfem.problems.hodge.materials import Material
from dolfinx_amfem.problems.hodge.solvers.base import Shell
from dolfinx_amfem.problems.hodge.solvers.hiptmair_xu import AMG_OPTIONS, Cycle
from dolfinx_amfem.problems.hodge.space import Setting, Space
from dolfinx_amfem.problems.hodge.topology import Layout
from dolfinx_amfem.problems.hodge.weights import Weight, Weights

METHODS = ("direct", "cg")
_SMALL = 4_000  # unknowns in 3D, up to which to factorise is quicker
_MAX_ITERATIONS = 2000
_REGULARISATION = 1e-13  # this share of the diagonal makes a singular matrix regular

type Inverse = Callable[[np.ndarray], np.ndarray]


class Potentials:
    """The solver, to be used in a `with` block. All is collective.

    Args:
        state: The mesh and its map.
        forms: The complex.
        j: The degree of x as a form.
        layout: x vanishes on its essential boundary.
        material: W on the true domain; None for no weight at all, not even that of the map.
        choices: The user's solver.

    Attributes:
        slopes: The kind of dx.
        iterations: The most that one solve has taken.
    """

    def __init__(
        self,
        state: State,
        forms: Complex,
        j: int,
        layout: Layout,
        material: Material | None,
        choices: Choices,
    ) -> None:
        self._stack, self._options, self.iterations = ExitStack(), choices.petsc_options, 0
        self.slopes, mesh = kind_of(forms, j, is_derivative=True), state.mesh
        # Only the preconditioner has a mass matrix. That of A needs ν to be robust. With μ, that of
        # φ would hide the constant on a floating piece of iron.
        sizes: Mapping[Proxy, Material] = {}
        if material and j:
            sizes = {forms.proxy(j): Material.of_sizes(material.sizes)}
        degree = data_degree(forms.degree + (forms.k == forms.dim))  # that of the `Medium`
        weights = Weights(replace(state, bend=None), degree, sizes)
        if material:
            weights[self.slopes.proxy] = Weight(state, self.slopes.proxy, degree, material)
        is_plain = choices.method == "direct"
        setting = Setting(self._stack, mesh, layout, Spaces(mesh.mesh), weights, is_plain)
        self.space = Space(setting, forms, j)
        is_small = mesh.dim == 2 or self.dofs <= _SMALL
        self._methods = [choices.method] if choices.method else [*METHODS][:: 1 if is_small else -1]
        if self._options:  # they are written for one solver
            del self._methods[1:]
        self._solve: Callable[[np.ndarray, float], np.ndarray] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.close()

    @property
    def dofs(self) -> int:
        """The unknowns on all ranks, the constrained ones included."""
        return self.space.index_map.size_global

    def solve(self, tested: np.ndarray, accuracy: float) -> np.ndarray:
        """The rows of x for those of (W g, dv), `tested`, to an `accuracy` in the norm of dx."""
        load, causes = self.space.summed(tested), ""
        while True:
            try:
                if not self._solve:
                    self._solve = self._direct() if self._methods[0] == "direct" else self._cg()
                return self.space.rows(self._solve(load, accuracy))[: len(tested)]
            except SolveError as error:
                causes += f"{str(error).split('. Check')[0]}, by {self._methods.pop(0)!r}. "
                if not self._methods:
                    raise RuntimeError(
                        f"{causes}Check method and petsc_options if you gave any, and look for "
                        "extremely thin cells."
                    ) from error
                self._solve = None

    def _direct(self) -> Callable[[np.ndarray, float], np.ndarray]:
        matrix, comm = self.space.stiffness, self.space.setting.mesh.comm
        sizes = diagonal(matrix)
        sizes[sizes == 0] = 1
        inverse = factorised(self._stack, matrix, sizes, np.ones(len(sizes)), self._options)

        def solve(load: np.ndarray, accuracy: float) -> np.ndarray:
            x, last, steps = np.zeros_like(load), np.inf, 0
            while True:  # a bound holds for any x, so it is no failure if rounding ends this
                step = inverse(left := load - times(matrix, x))
                x, energy, steps = x + step, abs(comm.allreduce(step @ left)), steps + 1
                if not accuracy**2 < energy < 0.8 * last:
                    self.iterations = max(self.iterations, steps)
                    return x
                last = energy

        return solve

    def _cg(self) -> Callable[[np.ndarray, float], np.ndarray]:
        limit = _MAX_ITERATIONS
        if len(self._methods) > 1:  # give way at about the cost of the factors
            limit = min(limit, 60 + self.dofs // 400)
        space, defaults = self.space, {"ksp_max_it": limit, **AMG_OPTIONS}
        solver = LinearSolver(self._stack, space.stiffness, defaults, self._options)
        solver.ksp.setType("cg")
        solver.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.ksp.setTolerances(divtol=1e8)  # in a closed core the residual rises at first
        lowest = field_forms(space.forms.dim, 1)
        hats = space if space.element == lowest.element(0) else Space(space.setting, lowest, 0)
        cycle = Cycle(space, space.j, solver.ksp.getOptionsPrefix(), hats)
        Shell(cycle.times).attach(self._stack, solver.ksp)

        def solve(load: np.ndarray, accuracy: float) -> np.ndarray:
            x = solver.solve(load, atol=accuracy)
            self.iterations = max(self.iterations, solver.ksp.its)
            return x

        return solve


def factorised(
    stack: ExitStack,
    matrix: PETSc.Mat,
    sizes: np.ndarray,
    is_singular: np.ndarray,
    options: Options,
) -> Inverse:
    """Nearly the inverse of a symmetric matrix on its range. Collective.

    Args:
        stack: It destroys the factors.
        matrix: The matrix.
        sizes: The size of each owned row's pivot.
        is_singular: Whether each such row needs a little more on the diagonal.
        options: The user's.
    """
    regular, scales = own(stack, matrix.copy()), sizes**-0.5
    regular.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    scale(regular, scales, scales)
    add_to_diagonal(regular, _REGULARISATION * is_singular)
    defaults = cholesky(matrix.comm.tompi4py(), 3) | {"mat_mumps_icntl_14": 300}
    factors = LinearSolver(stack, regular, defaults, options)
    return lambda right: scales * factors.solve(scales * right, rtol=1e-10)
