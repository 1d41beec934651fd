"""Refine a domain by either rule."""

from numbers import Integral

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .._mesh.build import Built, build
from .._mesh.checks import at_precision_limit
from .._mesh.genealogy import renumber
from .._mesh.ordered import OrderedMesh
from .._mesh.state import Bisection, State
from .._native import mesh_loops
from .._parallel import Lookup, collective
from ..domain import Domain, as_domain
from .curved import project_new_vertices
from .labelling import first_labels
from .nvb import bisect
from .plaza import split_edges
from .subdivision import Subdivision


def refine(
    domain: Domain | Mesh,
    cells: npt.ArrayLike | None = None,
    *,
    method: str = "plaza",
    bisections: int | None = None,
) -> Domain:
    """Refine some cells, and as many others as keeps the mesh conforming.

    Args:
        domain: The domain to refine.
        cells: The local indices of the cells to refine; None refines all.
        method: "plaza" splits all edges of these cells; "nvb" is newest vertex bisection.
        bisections: How often "nvb" bisects each of these cells; by default twice.

    Returns:
        The refined domain with the tags carried over. Children stay on their parent's rank.
    """
    check_method(method, bisections)
    state = as_domain(domain)._state
    mesh = state.mesh
    marked = owned_cells(state, cells)
    if at_precision_limit(mesh, marked):
        raise ValueError(
            "Cells to be refined have reached the limit of floating point. Stop refining there, "
            "or shift the mesh so that this place is the origin."
        )
    if method == "plaza":
        return Domain._of(_assemble(state, split_edges(mesh, marked)))
    labels = state.bisection or first_labels(mesh)
    return Domain._of(_assemble(state, bisect(mesh, labels, marked, int(bisections or 2))))


def check_method(method: str, bisections: int | None) -> None:
    """Refuse an unknown rule, or a number of bisections that does not go with it."""
    if method not in ("plaza", "nvb"):
        raise ValueError(f"Unknown refinement method {method!r}. Use 'plaza' or 'nvb'.")
    if bisections is not None:
        if method != "nvb":
            raise ValueError("bisections applies to newest vertex bisection. Choose 'nvb' with it.")
        if not (isinstance(bisections, Integral) and 1 <= bisections <= 12):
            raise ValueError(f"bisections must be a whole number from 1 to 12, not {bisections!r}.")


def owned_cells(state: State, cells: npt.ArrayLike | None) -> np.ndarray:
    """Check the indices, and pass those of ghosts on to their owners."""
    mesh = state.mesh
    cell_map = (state.host or mesh).mesh.topology.index_map(mesh.dim)
    size = mesh.num_owned + cell_map.num_ghosts
    with collective(mesh.comm):
        indices = np.arange(mesh.num_owned) if cells is None else np.asarray(cells).ravel()
        if len(indices) and indices.dtype.kind not in "iu":
            raise TypeError(
                "cells must be integer indices. For a mask, pass numpy.flatnonzero(it)."
            )
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(
                f"cells must be local indices: from 0 to {size - 1} on rank {mesh.comm.rank}."
            )
    is_marked = np.zeros(size, bool)
    is_marked[indices.astype(np.intp)] = True
    ghosts = cell_map.ghosts[is_marked[mesh.num_owned :]]
    Lookup(mesh.comm, mesh.num_owned, ghosts).put(np.ones(len(ghosts), bool), is_marked)
    return np.flatnonzero(is_marked[: mesh.num_owned])


def _assemble(state: State, children: Subdivision) -> State:
    """Build the mesh of the children, and hand down what their parents knew."""
    old = state.mesh
    num_old, edges = len(old.x), np.ascontiguousarray(children.edges)
    x = np.concatenate([old.x, np.empty((len(edges), 3))])
    mesh_loops(old.dim).append_midpoints(num_old, len(edges), edges, x)

    candidates = np.flatnonzero(children.shared)
    ends = np.column_stack([candidates, candidates])
    is_new = candidates >= num_old
    ends[is_new] = edges[candidates[is_new] - num_old]
    built = build(old.comm, children.cells, x, candidates, np.sort(children.names[ends], axis=1))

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


def _edge_ends(state: State, edges: np.ndarray, built: Built) -> np.ndarray:
    """The genealogy of the owned vertices of the new mesh."""
    old, owned = state.mesh, state.mesh.vertex_map.size_local
    ends = np.full((owned, 2), -1)
    if state.edge_ends is not None:
        ends = renumber(old.comm, state.edge_ends, built.numbers[:owned])
    of_ghosts = Lookup(old.comm, owned, old.vertex_map.ghosts)(ends)
    return np.concatenate([ends, of_ghosts, built.numbers[edges]]).take(built.vertices, axis=0)


def _facet_labels(labels: np.ndarray, children: Subdivision, built: Built) -> np.ndarray:
    """A child's facet lies in the parent's facet i if none of its vertices draws on corner i."""
    mesh: OrderedMesh = built.mesh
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
