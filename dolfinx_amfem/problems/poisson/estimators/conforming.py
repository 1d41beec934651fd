"""A continuous potential s that meets the Dirichlet data and whose flux is close to σ_h."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_amfem.core.matrices import invert, largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import anywhere, global_indices, largest
from dolfinx_amfem.fem.linear import LinearSolver, SolveError
from dolfinx_amfem.fem.multigrid.cycle import FineGrid, Multigrid
from dolfinx_amfem.fem.reference import barycentric, basis
from dolfinx_amfem.fem.sparse import assembled_matrix, csr_matrix
from dolfinx_amfem.fem.symmetric import Symmetric
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.poisson.samples import Discrete, OnFacets, Samples

from .energy import Energy
from .lagrange import Lagrange

# The minimisation stops at a step that takes less than this share off the squared distance.
_WORTH_A_STEP, _WORTH_A_CYCLE = 0.006, 0.0005
_MAX_STEPS = 50
# Beyond these, cheap steps overrate the error where materials cross and across stretched cells.
_HIGH_CONTRAST, _STRETCHED = 1e3, 50


class Potentials:
    """Finds s for the solutions of one operator. It lives as long as a stack. Collective.

    Args:
        stack: Destroys its PETSc objects.
        state: The mesh.
        samples: The operator.
        sharp: Whether to precondition by multigrid, and not by the diagonal; None to choose.
    """

    def __init__(
        self, stack: ExitStack, state: State, samples: Samples, sharp: bool | None
    ) -> None:
        self._stack, self._mesh_state, self._samples, mesh = stack, state, samples, state.mesh
        self._energy = Energy(mesh, samples)
        self.space = Lagrange(mesh, self._energy.distance.degree)
        self._is_fixed = self.space.dirichlet_values(samples)[0]
        self._votes = self._energy.diagonals()
        self._diagonal = self.space.add_up(self.space.dofs, self._votes)
        if sharp is None:
            has_contrast = samples.k_mean < largest(mesh.comm, samples.k_mean) / _HIGH_CONTRAST
            sharp = anywhere(mesh.comm, has_contrast | (self._stretch > _STRETCHED))
        self._is_sharp = sharp

    def fit(self, solution: Discrete, energy: Energy) -> np.ndarray:
        """The rows of s on the owned cells, which nearly minimises that energy."""
        space, is_fixed = self.space, self._is_fixed
        # Each cell votes with its stiffness, so s keeps to the local potential where K is large.
        local = energy.distance.best_potentials(solution.flux, solution.potential)
        s = space.add_up(space.dofs, self._votes * local) / self._diagonal
        s[is_fixed] = space.dirichlet_values(solution.samples)[1][is_fixed]
        residual = space.add_up(space.dofs, energy.loads(solution))
        residual -= space.share(energy.times(space.dofs, s))
        remaining = space.mesh.comm.allreduce(energy.squares(solution, s[space.dofs]).sum())
        scaling = np.where(is_fixed, 0, 1 / self._diagonal)
        if self._is_sharp:
            try:
                return (
                    s
                    + _descend(
                        space,
                        energy,
                        space.dofs,
                        residual.copy(),
                        self._cycle,
                        remaining,
                        _WORTH_A_CYCLE,
                    )
                )[space.dofs]
            except SolveError:  # any s gives a bound
                self._is_sharp = False
        return (
            s
            + _descend(
                space, energy, space.dofs, residual, scaling.__mul__, remaining, _WORTH_A_STEP
            )
        )[space.dofs]

    @cached_property
    def _stretch(self) -> np.ndarray:
        return self._mesh_state.mesh.stretch(self._samples.resistance[:, 0])

    def _cycle(self, residual: np.ndarray) -> np.ndarray:
        space, change = self.space, np.zeros(self.space.size)
        change[: space.owned] = self._multigrid.solve(
            np.where(self._is_fixed, 0, residual)[: space.owned]
        )
        return np.where(self._is_fixed, 0, space.share(change))

    @cached_property
    def _multigrid(self) -> LinearSolver:
        stack, space, mesh = self._stack, self.space, self._mesh_state.mesh
        matrices, size = self._energy.matrices(), space.element.dim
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
        cells, nodes = np.divmod(places[: space.owned], size)
        weights = linear[nodes]
        columns = global_indices(mesh.vertex_map)[mesh.cells[cells]][weights > 0]
        csr = np.append(0, np.cumsum((weights > 0).sum(axis=1))), columns, weights[weights > 0]
        fine = FineGrid(
            matrix=Symmetric.of(mesh, matrix),
            operator=matrix,
            stretch=stretch[: space.owned],
            interpolation=csr_matrix(stack, mesh, mesh.vertex_map.size_local, csr),
            on_vertices=assembled_matrix(stack, mesh, mesh.vertex_map, mesh.cells, on_corners),
            ends=self._mesh_state.edge_ends,
            has_contrast=True,
        )
        cycle = Multigrid(stack, mesh, fine)
        solver = LinearSolver(stack, matrix, {"ksp_type": "preonly"} | cycle.options(), {})
        cycle.attach(solver.ksp.getPC())
        return solver


def _descend(
    space: Lagrange,
    energy: Energy,
    dofs: np.ndarray,
    residual: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    remaining: float,
    worth: float,
) -> np.ndarray:
    """Conjugate gradient steps on the squared distance, for as long as they pay."""
    change, direction, previous = np.zeros(space.size), np.zeros(space.size), 1.0
    for _ in range(_MAX_STEPS):
        descent = precondition(residual)
        slope = space.dot(descent, residual)
        direction *= slope / previous
        direction += descent
        product = space.share(energy.times(dofs, direction))
        if (curvature := space.dot(direction, product)) <= 0 or slope <= 0:
            break
        change += slope / curvature * direction
        residual -= slope / curvature * product
        previous, gain = slope, slope**2 / curvature
        remaining -= gain
        if not 0 < worth * remaining < gain:
            break
    return change


def lifting_energies(space: Lagrange, samples: Samples, s: np.ndarray) -> np.ndarray:
    """In each owned cell the energy of a lifting of g_D − s. Collective."""
    mesh, squares = space.mesh, np.zeros(space.mesh.num_owned)
    if samples.dirichlet_nodes is None:
        return squares
    fine = Lagrange(mesh, samples.elements.boundary_degree)
    is_fixed, data = fine.dirichlet_values(samples)
    cells = np.flatnonzero(is_fixed[fine.dofs].any(axis=1))
    dofs = fine.dofs[cells]
    values = s[cells] @ basis(space.element, fine.element.basix_element.points).T
    lifting = np.where(is_fixed[dofs], data[dofs] - values, 0.0)
    energy = Energy(mesh, _flattened(samples), cells, fine.element.degree)

    # A few steps spread the lifting from the boundary nodes over the cells that it has.
    outside = np.delete(fine.dofs, cells, axis=0)
    is_free = ~is_fixed & (fine.add_up(outside, np.ones(1)) == 0)
    diagonal = fine.add_up(dofs, energy.diagonals())
    scaling = np.divide(1, diagonal, out=np.zeros(fine.size), where=is_free)
    w = fine.add_up(dofs, lifting) / np.maximum(fine.add_up(dofs, np.ones(1)), 1)
    residual = -fine.share(energy.times(dofs, w))
    w += _descend(
        fine, energy, dofs, residual, scaling.__mul__, -fine.dot(w, residual), _WORTH_A_STEP
    )
    squares[cells] = energy.squares(None, w[dofs])
    return squares


def _flattened(samples: Samples) -> Samples:
    """Bounds of the coefficients, with which an exact rule can integrate a high degree."""
    (slots, h), c, resistance = samples.robin, samples.reaction, samples.resistance
    if resistance.shape[1] > 1:
        resistance = 1 / largest_eigenvalue_bounds(invert(resistance)[0]).max(axis=1)[:, None, None]
    return replace(
        samples,
        resistance=resistance,
        reaction=None if c is None else c.max(axis=1, keepdims=True),
        robin=OnFacets(slots, h.max(axis=1, keepdims=True)),
        body_force=None,
    )
