"""A continuous potential s that meets the Dirichlet data and whose flux is close to σ_h."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, global_indices, largest
from dolfinx_amfem.fem.linear import LinearSolver, SolveError, own
from dolfinx_amfem.fem.multigrid.cycle import FineGrid, Multigrid
from dolfinx_amfem.fem.reference import barycentric, basis, element, projection
from dolfinx_amfem.fem.sparse import assembled_matrix, csr_matrix
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.jumps import conflicts
from dolfinx_amfem.problems.poisson.load import Discrete, Fields
from dolfinx_amfem.problems.poisson.system import System

from .across import Across
from .lagrange import Lagrange

# The minimisation stops at a step that takes less than this share off the squared distance.
WORTH_A_STEP, _WORTH_A_CYCLE = 0.006, 0.0005
_MAX_STEPS = 50
# Unless asked to be sharp, multigrid in 3D stops sooner and smooths as for this stretch at most.
# Its large groups would cost more than the solve, for under a hundredth of the bound.
_WORTH_A_QUICK_CYCLE, _QUICK_STRETCH = 0.003, 4
# Beyond these, cheap steps overrate the error where materials cross and across stretched cells.
_HIGH_CONTRAST, _STRETCHED = 1e3, 50


class Potentials:
    """Finds s for the solutions of one system. Any s gives a bound; a good one gives a sharp bound.

    Args:
        stack: Destroys its PETSc objects.
        system: The system.
        energy: Its energy on the owned cells.
        sharp: Whether to precondition by multigrid, and not by the diagonal; None to choose.
    """

    def __init__(
        self, stack: ExitStack, system: System, energy: Energy, sharp: bool | None
    ) -> None:
        self._stack, self._system, self._energy, comm = stack, system, energy, system.mesh.comm
        self.space, self._distance = Lagrange(system, energy.degree), Distance(system)
        fixed = np.flatnonzero(system.is_held | system.is_stiff)
        self._is_fixed = self.space.average_on(fixed, np.zeros(1))[0]
        self._votes = energy.matrices(diagonal=True)
        self._diagonal = self.space.add_up(self.space.dofs, self._votes)
        self._across = energy.layers and Across(
            stack, system, self.space, energy.layers, self._diagonal, self._is_fixed
        )
        # A node within a layer belongs to no cell.
        is_free = (self._diagonal > 0) & ~self._is_fixed
        self._scaling = np.divide(1, self._diagonal, out=np.zeros(len(is_free)), where=is_free)
        self._is_quick = sharp is None and system.mesh.dim == 3
        if sharp is None:
            k = system.medium.k_mean
            sharp = anywhere(
                comm, (k < largest(comm, k) / _HIGH_CONTRAST) | (self._stretch > _STRETCHED)
            )
        self._is_sharp = sharp

    def fit(self, solution: Discrete) -> Fields:
        """The solution with an s on the owned cells that nearly minimises ‖D‖. Collective."""
        space, energy, dofs = self.space, self._energy, self.space.dofs
        # Each cell votes with its stiffness, so s keeps to the local potential where K is large.
        s = space.add_up(dofs, self._votes * self._distance.best_potentials(solution))
        np.divide(s, self._diagonal, out=s, where=self._diagonal > 0)
        is_pinned = self._fix(solution, s)
        residual = space.add_up(dofs, energy.loads(solution))
        if across := self._across:
            across.complete(solution, s)
            across.relax(solution, s)
            residual += across.residual(solution, s)
        residual -= space.share(energy.times(dofs, s))
        start = Fields(solution, s[dofs], is_pinned, s[space.in_layers])
        remaining, change = space.mesh.comm.allreduce(energy.products(start, start)[2].sum()), None
        if self._is_sharp:
            try:
                worth = _WORTH_A_QUICK_CYCLE if self._is_quick else _WORTH_A_CYCLE
                change = descend(space, self._times, residual, self._cycle, remaining, worth)
            except SolveError:
                self._is_sharp = False
        if change is None:
            change = descend(space, self._times, residual, self._scaled, remaining, WORTH_A_STEP)
        s += change
        return Fields(solution, s[dofs], is_pinned, s[space.in_layers])

    def _times(self, s: np.ndarray) -> np.ndarray:
        product = self.space.share(self._energy.times(self.space.dofs, s))
        return product - self._across.residual(None, s) if self._across else product

    def _scaled(self, residual: np.ndarray) -> np.ndarray:
        change = self._scaling * residual
        return self._across.solve(residual, change) if self._across else change

    def _fix(self, solution: Discrete, s: np.ndarray) -> np.ndarray:
        """Give s its values on the held and the stiff facets, and return those that are pinned.

        On a stiff facet s follows u_out + σ_h·n / h. A huge h would magnify what a polynomial or
        rounding misses of that. So where the drop is smaller still, the facet is treated as held,
        unless it meets a held facet with another potential.
        """
        system, space, load = self._system, self.space, solution.load
        points, weights = system.elements.facet_rule
        values = load.potentials.means[:, None].repeat(space.facet_element.dim, axis=1)
        is_pinned, is_stiff = np.zeros(len(values), bool), system.is_stiff
        is_finite = np.ones(len(values), bool)
        if load.nodes is not None:
            fine = element("Lagrange", system.mesh.dim - 1, system.elements.boundary_degree)
            table = basis(fine, space.facet_element.basix_element.points)
            nodes = load.nodes[is_finite := np.isfinite(load.nodes).all(axis=1)]
            values[is_finite] = nodes[:, :1] + (nodes - nodes[:, :1]) @ table.T
        if anywhere(system.mesh.comm, is_stiff):
            table, given, drops = (
                basis(space.facet_element, points),
                load.potentials.at(),
                system.drops(solution),
            )
            misses = np.abs(given - values @ table.T) + 1e-14 * np.abs(given)
            is_pinned = is_stiff & is_finite & (np.abs(drops).max(axis=1) <= misses.max(axis=1))
            is_pinned &= ~conflicts(system, load, is_pinned | system.is_held).any(axis=1)
            rows = np.flatnonzero(is_stiff & ~is_pinned)
            implied = values[rows] + drops[rows] @ projection(table, weights)
            is_set, means = space.average_on(rows, implied, system.transfers.means[rows, None])
            s[is_set] = means[is_set]
        rows = np.flatnonzero(system.is_held | is_pinned)
        is_set, means = space.average_on(rows, values[rows] + solution.rises[rows, None])
        s[is_set] = means[is_set]
        return is_pinned

    @cached_property
    def _stretch(self) -> np.ndarray:
        return self._system.mesh.geometry.stretch(self._system.medium.resistance.means)

    def _cycle(self, residual: np.ndarray) -> np.ndarray:
        space, change = self.space, np.zeros(self.space.size)
        change[: space.owned] = self._multigrid.solve(
            np.where(self._is_fixed, 0, residual)[: space.owned]
        )
        change = np.where(self._is_fixed, 0, space.share(change))
        return change + self._across.solve(residual, 0 * change) if self._across else change

    @cached_property
    def _multigrid(self) -> LinearSolver:
        stack, space, mesh = self._stack, self.space, self._system.mesh
        size = space.element.dim
        matrices = self._energy.matrices().reshape(-1, size, size)
        is_free = ~self._is_fixed[space.dofs]
        held = np.flatnonzero(~is_free.all(axis=1))
        matrices[held] *= (is_free[held, :, None] & is_free[held, None, :]) | np.eye(
            size, dtype=bool
        )
        # A trace of the diagonal holds components where the potential floats.
        matrices[:, np.arange(size), np.arange(size)] *= 1 + 1e-13
        linear = barycentric(space.element.basix_element.points)
        linear[linear < 1e-12] = 0
        on_corners = (matrices.reshape(-1, size**2) @ np.kron(linear, linear)).reshape(
            -1, mesh.dim + 1, mesh.dim + 1
        )
        matrix = assembled_matrix(stack, mesh, space.index_map, space.dofs, matrices)
        del matrices

        places, stretch = np.zeros(space.size, np.intp), np.ones(space.size)
        places[space.all_dofs.ravel()] = np.arange(space.all_dofs.size)
        np.maximum.at(stretch, space.all_dofs.ravel(), self._stretch.repeat(size))
        if self._across:
            self._across.add_matrix(stack, matrix)
            interpolation, ends = self._across.interpolation(stack), None
            on_vertices = own(stack, matrix.ptap(interpolation))
        else:
            cells, nodes = np.divmod(places[: space.owned], size)
            weights, ends = linear[nodes], self._system.state.edge_ends
            columns = global_indices(mesh.vertex_map)[mesh.cells[cells]][weights > 0]
            csr = np.append(0, np.cumsum((weights > 0).sum(axis=1))), columns, weights[weights > 0]
            interpolation = csr_matrix(stack, mesh, mesh.vertex_map.size_local, csr)
            on_vertices = assembled_matrix(stack, mesh, mesh.vertex_map, mesh.cells, on_corners)
        fine = FineGrid(
            matrix=Symmetric.of(mesh, matrix),
            operator=matrix,
            stretch=stretch[: space.owned].clip(None, _QUICK_STRETCH if self._is_quick else np.inf),
            interpolation=interpolation,
            on_vertices=on_vertices,
            ends=ends,
            has_contrast=True,
        )
        cycle = Multigrid(stack, mesh, fine)
        solver = LinearSolver(stack, matrix, {"ksp_type": "preonly"} | cycle.options(), {})
        cycle.attach(solver.ksp.getPC())
        return solver


def descend(
    space: Lagrange,
    times: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    remaining: float,
    worth: float,
) -> np.ndarray:
    """Conjugate gradient steps on the squared distance, for as long as they pay.

    Args:
        space: The space of s.
        times: The product with the matrix of the equations for the best s.
        residual: That of those equations.
        precondition: From a residual to a change, which is zero where s is fixed.
        remaining: The squared distance.
        worth: The share of it that a step must gain for another to follow.
    """
    change, direction, previous = np.zeros(space.size), np.zeros(space.size), 1.0
    for _ in range(_MAX_STEPS):
        descent = precondition(residual)
        slope = space.dot(descent, residual)
        direction *= slope / previous
        direction += descent
        product = times(direction)
        if (curvature := space.dot(direction, product)) <= 0 or slope <= 0:
            break
        change += slope / curvature * direction
        residual = residual - slope / curvature * product
        previous, gain = slope, slope**2 / curvature
        remaining -= gain
        if not 0 < worth * remaining < gain:
            break
    return change
