"""Slit a mesh along interior facets.

The cells around a vertex or an edge fall into fans: those that still hang together through facets
that are not cut. Each fan of a vertex gets a copy of it, so a vertex on the rim of a slit stays
single. DOLFINx knows an edge or a facet only by its vertices, and cannot double it while they all
stay single. Such an edge or facet is bisected first, which gives it a vertex that can be doubled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_amfem.core.exchange import Directory
from dolfinx_amfem.core.parallel import anywhere, global_indices, mix, sum_over_ranks

from .build import build
from .components import connect
from .geometry import corners_of_edges, corners_of_facets
from .ordered import OrderedMesh
from .refinement.inherit import inherit
from .refinement.plaza import split_cells
from .state import State
from .tags import Tag


def cut_along(state: State, tags: Sequence[Tag]) -> State:
    """The state with the interior facets of these tags opened. Collective."""
    if not tags:
        raise TypeError("cut needs the tags of the facets to cut along. Add them with tag_facets.")
    for tag in tags:
        if not anywhere(state.mesh.comm, _interior(state, [tag])):
            raise ValueError(
                f"The facets of {tag!r} all lie on the boundary already, so there is nothing to "
                "cut. Tag interior facets with Domain.tag_facets."
            )
    while True:
        is_cut = _interior(state, tags)
        slit = _Slit(state.mesh, is_cut, is_cut)
        if not anywhere(state.mesh.comm, stuck := slit.stuck_edges()):
            return _open(state, slit.vertex_fans, state.mesh.mesh.topology.original_cell_index)
        state = _bisected(state, stuck)


def open_pinches(state: State) -> State:
    """Part the cells that touch only at a vertex or an edge, as blocks of a raster do. Collective.

    Nothing flows through such a contact. But a continuous potential would be tied together there,
    and no refinement would close a bracket.
    """
    original = np.array(state.mesh.mesh.topology.original_cell_index)
    while True:
        mesh, is_boundary = state.mesh, state.mesh.geometry.is_boundary()
        slit = _Slit(mesh, np.zeros_like(is_boundary), is_boundary)
        if not anywhere(mesh.comm, stuck := slit.stuck_edges()):
            break
        state = _bisected(state, stuck)
        original = original[state.parent_cell]
    fans = slit.vertex_fans[near := slit.vertex_fans >= 0]
    lowest = mesh.directory(mesh.cells[near][:, None]).reduce(fans, np.minimum)
    return (
        _open(state, slit.vertex_fans, original) if anywhere(mesh.comm, lowest != fans) else state
    )


def _bisected(state: State, stuck: np.ndarray) -> State:
    cells, edges = np.nonzero(stuck)
    split = np.unique(state.mesh.cell_edges()[cells, edges])
    return inherit(state, split_cells(state.mesh, split, _edge_sizes(state.mesh, cells)))


def _interior(state: State, tags: Sequence[Tag]) -> np.ndarray:
    is_tagged = np.any([state.facet_tags.select(tag) for tag in tags], 0)
    return is_tagged & ~state.mesh.geometry.is_boundary()


class _Slit:
    """The fans along the examined facets, of which some or all are cut. All methods are collective.

    Attributes:
        vertex_fans: For each corner of each cell a number for its fan; -1 away from the cut.
    """

    def __init__(self, mesh: OrderedMesh, is_cut: np.ndarray, is_examined: np.ndarray) -> None:
        self._mesh = mesh
        on_cut = np.zeros(mesh.num_vertices, np.int32)
        on_cut[mesh.facet_vertices(np.flatnonzero(is_examined))] = 1
        self._on_cut = (sum_over_ranks(mesh.vertex_map, on_cut) > 0)[mesh.cells]
        pairs = mesh.geometry.facet_slots
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        pairs = pairs[self._on_cut.any(axis=1)[pairs[:, 0] // (mesh.dim + 1)]]
        parted = is_cut.ravel()[pairs].any(axis=1)
        self._joined, self._parted = pairs[~parted], pairs[parted]
        self.vertex_fans = self._fans(np.arange(mesh.dim + 1)[:, None])

    def stuck_edges(self) -> np.ndarray:
        """For each edge of each owned cell, whether the slit needs a vertex on it to open."""
        mesh, edges = self._mesh, corners_of_edges(self._mesh.dim)
        fans = self._fans(edges)[: mesh.num_owned]
        near = np.nonzero(fans >= 0)
        corners = near[0][:, None], edges[near[1]]
        by_copies = Directory(mesh.comm, self.vertex_fans[corners])
        found = by_copies.reduce(fans[near], np.minimum) != fans[near]
        if not anywhere(mesh.comm, found):
            found = self._longest_edges_of_shut_facets()[near]
        stuck = np.zeros(fans.shape, bool)
        by_edge = Directory(mesh.comm, mesh.global_vertices[mesh.cells[corners]])
        stuck[near] = by_edge.reduce(found, np.logical_or)
        return stuck

    def _longest_edges_of_shut_facets(self) -> np.ndarray:
        """A cut triangle with all edges on the rim stays shut, unless one of them is split."""
        mesh, edges = self._mesh, corners_of_edges(self._mesh.dim)
        cells, facets = np.divmod(self._parted, mesh.dim + 1)
        fans = self.vertex_fans[cells[..., None], corners_of_facets(mesh.dim)[facets]]
        shut = (fans[:, 0] == fans[:, 1]).all(axis=1)
        cells, facets = cells[shut].ravel(), facets[shut].ravel()
        sizes = _edge_sizes(mesh, cells)[mesh.cell_edges()[cells]]
        in_facet = (edges != facets[:, None, None]).all(axis=2)
        chosen = np.zeros((len(mesh.cells), len(edges)), bool)
        chosen[cells, np.where(in_facet, sizes, -1).argmax(axis=1)] = True
        return chosen

    def _fans(self, parts: np.ndarray) -> np.ndarray:
        """The fan of each vertex or each edge of each cell. `parts` lists their corners."""
        mesh, count = self._mesh, len(parts)
        wanted = self._on_cut[:, parts].all(axis=2)
        nodes = np.flatnonzero(wanted)
        # Neighbours list the parts of their common facet in the same order.
        of_facet = np.array([np.flatnonzero((parts != i).all(axis=1)) for i in range(mesh.dim + 1)])
        cells, facets = np.divmod(self._joined, mesh.dim + 1)
        links = (count * cells[..., None] + of_facet[facets]).transpose(0, 2, 1).reshape(-1, 2)
        links = np.searchsorted(nodes, links[wanted.ravel()[links[:, 0]]])
        num_pieces, pieces = connect(len(nodes), links)

        names = count * global_indices(mesh.cell_map)[:, None] + np.arange(count)
        fans = np.where(wanted, names, -1)
        while True:  # the lowest name in each fan spreads from rank to rank
            before = fans.ravel()[nodes]
            lowest = np.full(num_pieces, np.iinfo(np.int64).max)
            np.minimum.at(lowest, pieces, before)
            fans.ravel()[nodes] = lowest[pieces]
            fans = mesh.with_ghosts(fans)
            if not anywhere(mesh.comm, fans.ravel()[nodes] != before):
                return fans


def _edge_sizes(mesh: OrderedMesh, cells: np.ndarray) -> np.ndarray:
    """For each edge a size that orders those of some cells by length, alike for all partitions."""
    edges, (nodes, x) = np.unique(mesh.cell_edges()[cells]), mesh.edge_nodes()
    a, b = x[nodes[edges].T]
    longest_first = np.lexsort((mix(a + b + 0.0), -((a - b) ** 2).sum(axis=1)))
    sizes = np.zeros(len(nodes), np.int64)
    sizes[edges[longest_first]] = np.arange(len(edges))[::-1] << 26  # plaza.c needs this gap
    return sizes


def _open(state: State, fans: np.ndarray, original: np.ndarray) -> State:
    """Give each fan a vertex of its own. The cells keep their rank and their order."""
    old, owned = state.mesh, state.mesh.num_owned
    cells, on_cut = old.cells[:owned].copy(), fans[:owned] >= 0
    names, sample, copy = np.unique(fans[:owned][on_cut], return_index=True, return_inverse=True)
    origins = np.concatenate([np.arange(old.num_vertices), cells[on_cut][sample]])
    cells[on_cut] = old.num_vertices + copy
    candidates = np.flatnonzero(old.shared[origins])
    keys = np.concatenate([old.global_vertices, -1 - names])[candidates, None]
    x, images = old.x[origins], old.images(slice(owned))
    built = build(
        old.comm, cells, x, candidates, keys, original_index=original[:owned], images=images
    )
    state = replace(state, _components=[])  # a cut may part the domain
    return state.rebuilt(built, lambda rows: rows, None)
