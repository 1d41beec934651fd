"""Refine and coarsen a mesh, and take a potential along."""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.exchange import Route, block_owners
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import barycentric, basis, quadrature
from dolfinx_amfem.fem.sampler import Memory
from dolfinx_amfem.mesh.checks import at_precision_limit
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.refinement.balance import is_unbalanced, rebalance
from dolfinx_amfem.mesh.refinement.coarsen import coarsen
from dolfinx_amfem.mesh.refinement.inherit import inherit
from dolfinx_amfem.mesh.refinement.plaza import split_edges
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.poisson.system import lagrange_of

# A cell is halved from this many wanted halvings on, and merged if it could double so often more.
_LEAST_HALVINGS, _SPARE_DOUBLINGS = 0.3, 0.5
# A coarser mesh must save this share of the cells.
_LEAST_GAIN = 0.2
_IMBALANCE = 1.2
_CELLS_AT_ONCE = 2**13


class Moved(NamedTuple):
    """A new mesh, with the search of the data and the rows of a DG potential on its owned cells."""

    domain: Domain
    memory: Memory
    profile: np.ndarray | None


def finer(old: Moved, halvings: np.ndarray, metric: np.ndarray, most_cells: float) -> Moved | None:
    """A mesh whose cells are halved about so often, or None if none can be. Collective.

    Args:
        old: The mesh.
        halvings: How often each owned cell should be halved.
        metric: K⁻¹ in each cell. The edges that are longest in it are split.
        most_cells: No round of halving starts from so many cells.
    """
    start = state = state_of(old.domain)
    comm = start.mesh.comm
    least = min(_LEAST_HALVINGS, comm.allreduce(halvings.max(initial=0), max) / 2)
    for _ in range(4):
        mesh, marked = state.mesh, np.flatnonzero(halvings >= least)
        if not anywhere(comm, len(marked)) or mesh.cell_map.size_global >= most_cells:
            break
        if at_precision_limit(mesh, marked):
            break
        children = split_edges(mesh, marked, metric, only_halves=True, only_longest=True)
        halvings = (halvings - np.log2(np.bincount(children.parents)))[children.parents]
        state, metric = inherit(state, children), metric[children.parents]
    if state is start:
        return None
    domain, profile = domain_of(state), old.profile
    if is_unbalanced(domain, _IMBALANCE):
        domain = rebalance(domain)
    if profile is not None:
        broken = lagrange_of(start.mesh.dim, profile.shape[1])
        field = Polynomials(start.mesh.mesh, broken.degree, profile[..., None])
        cells = np.arange(state_of(domain).mesh.num_owned)
        profile = field.evaluate(domain, cells, broken.basix_element.points)[..., 0]
    return Moved(domain, old.memory.moved(start, state_of(domain)), profile)


def coarser(old: Moved, halvings: np.ndarray, first: State) -> Moved | None:
    """A mesh with cells merged where `halvings` is negative, or None if few would go. Collective.

    Refinement began with the mesh `first`.
    """
    state = state_of(old.domain)
    mesh, merges = state.mesh, np.floor(-halvings - _SPARE_DOUBLINGS).clip(0)
    if state.roots is None:
        return None
    if mesh.comm.allreduce((1 - 0.5**merges).sum()) < _LEAST_GAIN * mesh.cell_map.size_global:
        return None
    if (found := coarsen(first, state, merges, _LEAST_GAIN)) is None:
        return None
    new, owned = found[0].mesh, slice(mesh.num_owned)
    holders = Holders(new, found[1])
    spacings = {label: holders.least(rows[owned]) for label, rows in old.memory.spacings.items()}
    assert old.profile is not None
    profile = holders.projection(mesh.geometry.corners(owned), old.profile)
    memory = Memory(old.memory.degrees, old.memory.efforts, spacings)
    return Moved(domain_of(found[0]), memory, profile)


class Holders:
    """Takes rows of simplices to the cells of `mesh` that they make up. All is collective.

    `cells` has the global index of the cell that holds each of this rank's simplices.
    """

    def __init__(self, mesh: OrderedMesh, cells: np.ndarray) -> None:
        self._mesh = mesh
        self._route = Route(mesh.comm, block_owners(mesh.comm, mesh.num_owned, cells))
        self._cells = self._route.send(cells) - mesh.cell_map.local_range[0]

    def least(self, values: np.ndarray) -> np.ndarray:
        """The least value in each owned and ghost cell."""
        result = np.full(self._mesh.num_owned, np.inf, values.dtype)
        np.minimum.at(result, self._cells, self._route.send(values))
        return self._mesh.with_ghosts(result)

    def projection(self, corners: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The L² projection of DG `rows` on simplices with these `corners`, for the owned cells.

        It is a fit by least squares, so that the simplices may stick out at a curved boundary.
        """
        geometry, dim, size = self._mesh.geometry, self._mesh.dim, rows.shape[1]
        corners, rows = self._route.send(corners), self._route.send(rows)
        broken = lagrange_of(dim, size)
        points, weights = quadrature(dim, 2 * broken.degree)
        values, sums = (
            rows @ basis(broken, points).T,
            np.zeros((self._mesh.num_owned, size, size + 1)),
        )
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            cells = self._cells[part]
            offsets = (corners[part] - geometry.corners(cells)[:, :1])[..., :dim]
            inside = offsets @ np.linalg.inv(geometry.jacobians(cells)).transpose(0, 2, 1)
            shares = np.abs(np.linalg.det(inside[:, 1:] - inside[:, :1]))
            table = basis(broken, (barycentric(points) @ inside).reshape(-1, dim))
            table = table.reshape(len(cells), len(points), size)
            tests = table.transpose(0, 2, 1) * np.outer(shares, weights)[:, None]
            np.add.at(sums, cells, tests @ np.dstack([table, values[part]]))
        return np.linalg.solve(sums[..., :-1], sums[..., -1:])[..., 0]
