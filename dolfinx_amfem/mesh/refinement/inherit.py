"""Build the mesh of a subdivision, with the tags, labels and genealogy of the mesh before."""

import numpy as np

from dolfinx_amfem.core.exchange import Lookup
from dolfinx_amfem.core.native import mesh_loops
from dolfinx_amfem.mesh.build import Built, build
from dolfinx_amfem.mesh.genealogy import renumber
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import Bisection, State

from .curved import project_new_vertices
from .subdivision import Subdivision


def inherit(state: State, children: Subdivision) -> State:
    """The state of the children. Collective."""
    old = state.mesh
    num_old, edges = old.num_vertices, np.ascontiguousarray(children.edges)
    x = np.concatenate([old.x, np.empty((len(edges), 3))])
    if old.periods:
        old.periods.fill_midpoints(x, edges)
    else:
        mesh_loops(old.dim).append_midpoints(first=num_old, count=len(edges), edges=edges, x=x)

    candidates = np.flatnonzero(children.shared)
    ends = np.column_stack([candidates, candidates])
    is_new = candidates >= num_old
    ends[is_new] = edges[candidates[is_new] - num_old]
    keys, homes = np.sort(children.names[ends], axis=1), _homes(old, len(x), candidates, ends)
    built = build(
        old.comm, children.cells, x, candidates, keys, homes, images=old.images(children.parents)
    )

    mesh, bisection = built.mesh, None
    if children.gamma is not None:
        bisection = Bisection(mesh.with_ghosts(built.corners), mesh.with_ghosts(children.gamma))
    children.parents.flags.writeable = False
    refined = state.moved_to(
        mesh,
        lambda rows: rows[children.parents],
        _facet_labels(state.facet_tags.labels, children, built),
        bisection,
        _edge_ends(state, edges, built),
        children.parents,
    )
    if state.projections:
        project_new_vertices(refined, built.vertices >= num_old)
    return refined


def _homes(old: OrderedMesh, count: int, vertices: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For some old and new vertices, the lowest owner of the old ones that they descend from."""
    homes = np.full(count, old.comm.size)
    homes[: old.num_vertices] = old.vertex_owners
    while ((lowest := homes[ends].min(axis=1)) < homes[vertices]).any():
        homes[vertices] = lowest
    return homes[vertices]


def _edge_ends(state: State, edges: np.ndarray, built: Built) -> np.ndarray:
    """The genealogy of the owned vertices of the new mesh."""
    old, owned = state.mesh, state.mesh.vertex_map.size_local
    ends = np.full((owned, 2), -1)
    if state.edge_ends is not None:
        ends = renumber(old.comm, state.edge_ends, built.numbers[:owned])
    of_ghosts = Lookup(old.comm, owned, old.vertex_map.ghosts)(ends)
    return np.concatenate([ends, of_ghosts, built.numbers[edges]]).take(built.vertices, axis=0)


def _facet_labels(labels: np.ndarray, children: Subdivision, built: Built) -> np.ndarray:
    """A child's facet lies in the parent's facet i if no vertex of it has i in its support."""
    mesh = built.mesh
    corners = mesh.dim + 1
    has_tag = np.zeros(len(labels), bool)
    has_tag[np.flatnonzero(labels) // corners] = True
    near = np.flatnonzero(has_tag[children.parents])
    supports = np.take_along_axis(children.supports[near], built.corners[near], axis=1)
    result = np.zeros((mesh.num_owned, corners), np.int32)
    for facet in range(corners):
        drawn_on = np.bitwise_or.reduce(np.delete(supports, facet, axis=1), axis=1)
        for parent_facet in range(corners):
            inside = near[drawn_on & (1 << parent_facet) == 0]
            result[inside, facet] = labels[children.parents[inside], parent_facet]
    return mesh.with_ghosts(result)
