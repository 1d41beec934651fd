"""The maps into a space from its auxiliary spaces, as matrices.

On an ordered mesh all cells have the same local matrix, up to the Piola map. So each row comes
from one cell, with its exact zeros, in a fraction of the time of `fem.interpolation_matrix`.
"""

from petsc4py import PETSc

import basix
import numpy as np

from dolfinx_amfem.core.parallel import global_indices
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.fem.sparse import csr_matrix

from .kinds import derivatives
from .space import Space
from .weights import adjugates


def derivative_matrix(name: str, source: Space, target: Space) -> PETSc.Mat:
    """d, whose `name` is "grad" or "curl", from the free dofs of `source` to those of `target`."""
    values = derivatives(name, source.element, target.element.basix_element.points)
    local = _dofs_of(target, values.reshape(-1, values.shape[-1]))
    cells, places = _homes(target)
    columns = source.dofs[cells]
    entries = local[places] * source.is_free[columns]
    return _matrices(source, target, columns, entries[:, None])[0]


def nodal_matrices(hats: Space, target: Space) -> list[PETSc.Mat]:
    """For each Cartesian component, the interpolation of continuous P1 with no constraint."""
    mesh, reference = target.setting.mesh, target.element.basix_element
    cells, places = _homes(target)
    values, width = barycentric(reference.points), reference.value_size
    local = _dofs_of(target, np.kron(np.eye(width), values)).reshape(-1, width, mesh.dim + 1)
    entries = local[places]
    if width > 1:  # pull the Cartesian unit vectors back to the reference cell
        jacobians = mesh.geometry.jacobians(cells)
        is_flux = reference.map_type == basix.MapType.contravariantPiola
        entries = (adjugates(jacobians).swapaxes(1, 2) if is_flux else jacobians) @ entries
    return _matrices(hats, target, hats.dofs[cells], entries)


def _dofs_of(space: Space, values: np.ndarray) -> np.ndarray:
    """Interpolate columns of values, which run over the points for each component in turn."""
    dofs = space.element.basix_element.interpolation_matrix @ values
    return np.where(np.abs(dofs) < 1e-11, 0.0, dofs)


def _homes(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """For each owned dof one of its cells, and its place there."""
    slots = space.spread(np.arange(space.dofs.size).reshape(space.dofs.shape))
    return np.divmod(slots, space.dofs.shape[1])


def _matrices(
    source: Space, target: Space, columns: np.ndarray, entries: np.ndarray
) -> list[PETSc.Mat]:
    """Matrices with the same local `columns` in each row; `entries` is (row, matrix, column)."""
    columns = global_indices(source.index_map)[columns]
    if (columns[:, 1:] < columns[:, :-1]).any():
        order = np.argsort(columns, axis=1)
        columns = np.take_along_axis(columns, order, axis=1)
        entries = np.take_along_axis(entries, order[:, None], axis=2)
    matrices, width = [], columns.shape[1]
    for values in entries.swapaxes(0, 1):
        kept = np.flatnonzero((values != 0) & target.is_free[: target.size, None])
        starts = np.append(0, np.cumsum(np.bincount(kept // width, minlength=target.size)))
        csr = starts, columns.take(kept), values.take(kept)
        matrices.append(csr_matrix(target.setting.stack, target.setting.mesh, source.size, csr))
    return matrices
