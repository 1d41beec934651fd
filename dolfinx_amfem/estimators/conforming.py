"""A continuous potential s that meets the Dirichlet data and whose −K∇s is close to the flux."""

from contextlib import ExitStack
from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from .._mesh.ordered import OrderedMesh
from .._parallel import collective, global_indices, largest, total
from .._reference import barycentric, basis, element
from .._sampling import boundary_pieces, sample_facets
from ..data import is_cellwise_constant
from ..solvers.linear import LinearSolver, cholesky, own
from ..solvers.mismatch import Mismatch
from ..solvers.solution import Solution

# The minimisation stops at a step that takes less than this share off the squared distance.
_WORTH_A_STEP = 0.006
_MAX_STEPS = 50
# Dirichlet data is taken for a polynomial of so many degrees more than s.
_EXTRA_DEGREES = 4


class _Lagrange:
    """Continuous Lagrange functions on the ordered mesh, as arrays with ghosts."""

    def __init__(self, mesh: OrderedMesh, degree: int) -> None:
        self.mesh, self.element = mesh, element("Lagrange", mesh.dim, degree)
        dofmap = fem.functionspace(mesh.mesh, self.element).dofmap
        self.index_map, self._all_dofs = dofmap.index_map, dofmap.list
        self.dofs, self.owned = dofmap.list[: mesh.num_owned], dofmap.index_map.size_local
        self._vector = la.vector(self.index_map)
        self.size = len(self._vector.array)

    def share(self, values: np.ndarray) -> np.ndarray:
        """Sum the ranks' contributions to each coefficient."""
        if self.mesh.comm.size == 1:
            return values
        self._vector.array[:] = values
        self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def add_up(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum contributions that are given with repeats."""
        values = np.broadcast_to(values, dofs.shape).ravel()
        return self.share(np.bincount(dofs.ravel(), values, self.size).astype(float, copy=False))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The Euclidean product."""
        return self.mesh.comm.allreduce(a[: self.owned] @ b[: self.owned])

    def dirichlet_values(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Which coefficients lie on the Dirichlet boundary, and the data's values there."""
        mesh, dim = self.mesh, self.mesh.dim
        points = element("Lagrange", dim - 1, self.element.degree).basix_element.points
        pieces = boundary_pieces(solution.problem, solution.domain)[0]
        slots, values = sample_facets(pieces, ((),), solution.domain, points)
        nodes, wanted = barycentric(self.element.basix_element.points), barycentric(points)
        on_facets = np.array(
            [
                np.abs(np.insert(wanted, facet, 0, axis=1)[:, None] - nodes).sum(axis=2).argmin(1)
                for facet in range(dim + 1)
            ]
        )
        cells, facets = np.divmod(slots, dim + 1)
        dofs = self._all_dofs[cells[:, None], on_facets[facets]]
        counts = self.add_up(dofs, np.ones(1))
        means = self.add_up(dofs, values) / np.maximum(counts, 1)
        _check_continuity(mesh, slots, values, means[dofs])
        return counts > 0, means


def _check_continuity(
    mesh: OrderedMesh, slots: np.ndarray, values: np.ndarray, means: np.ndarray
) -> None:
    sum_, count = total(mesh.comm, [values.sum(), values.size])
    spread = largest(mesh.comm, values - sum_ / max(count, 1))
    jumps = np.abs(values - means) > 1e-8 * spread + 1e-13 * np.abs(values)
    with collective(mesh.comm):
        if jumps.any():
            where = mesh.near(mesh.facet_vertices(slots[jumps.any(axis=1)])[0])
            raise ValueError(
                f"The Dirichlet data jumps at the facet at {where}, so the true flux has infinite "
                "energy and no bound exists. Make the data continuous, or put a Neumann boundary "
                "between its pieces."
            )


def squared_distances(
    solution: Solution, flux: np.ndarray, potential: np.ndarray, minimise_fully: bool
) -> np.ndarray:
    """An upper bound of ‖K^(−1/2)(σ_h + K∇s)‖² on each owned cell, for one such s. Collective."""
    mesh, samples = solution.domain._state.mesh, solution._samples
    mismatch = Mismatch(mesh, samples)
    space = _Lagrange(mesh, mismatch.degree)
    is_fixed, data = space.dirichlet_values(solution)

    # Each cell votes with its stiffness, so s stays closest to the local potential where K is large.
    stiffness = mismatch.stiffness(diagonal=True)
    diagonal = space.add_up(space.dofs, stiffness)
    s = space.add_up(space.dofs, stiffness * mismatch.best_potentials(flux, potential)) / diagonal
    s[is_fixed] = data[is_fixed]
    residual = space.add_up(space.dofs, mismatch.loads(flux))
    residual -= space.share(mismatch.stiffness_times(space.dofs, s))
    if minimise_fully:
        s += _factorise(space, mismatch, is_fixed, residual, diagonal)
    else:
        distance = mesh.comm.allreduce(mismatch.squares(flux, s[space.dofs]).sum())
        s += _descend(
            space, mismatch, space.dofs, residual, np.where(is_fixed, 0, 1 / diagonal), distance
        )
    squares = mismatch.squares(flux, s[space.dofs])
    if not is_cellwise_constant(solution.problem.dirichlet):
        cells, lifting = _dirichlet_remainder(solution, space, s)
        squares[cells] = (np.sqrt(squares[cells]) + np.sqrt(lifting)) ** 2
    return squares


def _descend(
    space: _Lagrange,
    mismatch: Mismatch,
    dofs: np.ndarray,
    residual: np.ndarray,
    scaling: np.ndarray,
    distance: float,
) -> np.ndarray:
    """Conjugate gradient steps on the squared distance, for as long as they pay."""
    change, direction, previous = np.zeros(space.size), np.zeros(space.size), 1.0
    for _ in range(_MAX_STEPS):
        descent = scaling * residual
        slope = space.dot(descent, residual)
        direction *= slope / previous
        direction += descent
        product = space.share(mismatch.stiffness_times(dofs, direction))
        if (curvature := space.dot(direction, product)) <= 0 or slope <= 0:
            break
        change += slope / curvature * direction
        residual -= slope / curvature * product
        previous, gain = slope, slope**2 / curvature
        distance -= gain
        if not 0 < _WORTH_A_STEP * distance < gain:
            break
    return change


def _factorise(
    space: _Lagrange,
    mismatch: Mismatch,
    is_fixed: np.ndarray,
    residual: np.ndarray,
    diagonal: np.ndarray,
) -> np.ndarray:
    """The change that makes the distance least."""
    mesh, owned, size = space.mesh, space.owned, space.element.dim
    numbers = np.where(is_fixed, -1, global_indices(space.index_map)).astype(PETSc.IntType)
    dofs = numbers[space.dofs]  # PETSc leaves out negative indices
    on_diagonal = np.arange(*space.index_map.local_range, dtype=PETSc.IntType)
    # A trace of the diagonal holds components that have no Dirichlet boundary.
    extra = (np.where(is_fixed, 1, 1e-14) * diagonal)[:owned]
    with ExitStack() as stack:
        matrix = own(stack, PETSc.Mat().create(mesh.comm))
        matrix.setSizes(((owned, PETSc.DETERMINE),) * 2)
        matrix.setType("aij")
        rows, columns = dofs.repeat(size, axis=1), np.tile(dofs, size)
        matrix.setPreallocationCOO(np.append(rows, on_diagonal), np.append(columns, on_diagonal))
        matrix.setValuesCOO(np.append(mismatch.stiffness(), extra))
        solver = LinearSolver(stack, matrix, cholesky(mesh.comm, mesh.dim), {})
        change = np.zeros(space.size)
        change[:owned] = solver.solve(np.where(is_fixed, 0, residual)[:owned])
    return space.share(change)


def _dirichlet_remainder(
    solution: Solution, space: _Lagrange, s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells at the Dirichlet boundary, and the energy there of a lifting of g_D − s."""
    mesh, samples = space.mesh, solution._samples
    fine = _Lagrange(mesh, space.element.degree + _EXTRA_DEGREES)
    is_fixed, data = fine.dirichlet_values(solution)
    cells = np.flatnonzero(is_fixed[fine.dofs].any(axis=1))
    dofs = fine.dofs[cells]
    values = s[space.dofs[cells]] @ basis(space.element, fine.element.basix_element.points).T
    lifting = np.where(is_fixed[dofs], data[dofs] - values, 0.0)
    if samples.resistance.shape[1] > 1:  # a bound of K lets an exact rule integrate this degree
        samples = replace(samples, resistance=1 / samples.k_max[:, None, None])
    energy = Mismatch(mesh, samples, cells, fine.element.degree)

    # A few steps spread the lifting from the boundary nodes over the cells that it has.
    outside = np.delete(fine.dofs, cells, axis=0)
    is_free = ~is_fixed & (fine.add_up(outside, np.ones(1)) == 0)
    diagonal = fine.add_up(dofs, energy.stiffness(diagonal=True))
    scaling = np.divide(1, diagonal, out=np.zeros(fine.size), where=is_free)
    w = fine.add_up(dofs, lifting) / np.maximum(fine.add_up(dofs, np.ones(1)), 1)
    residual = -fine.share(energy.stiffness_times(dofs, w))
    w += _descend(fine, energy, dofs, residual, scaling, -fine.dot(w, residual))
    return cells, energy.squares(None, w[dofs])
