"""Glue the sides of a periodic cell. periods.py describes the mesh that results."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.core.exchange import Directory
from dolfinx_amfem.core.parallel import anywhere, largest, total

from .bend import lagrange_nodes
from .bend_fit import rounding
from .build import build
from .cut import open_pinches
from .geometry import corners_of_facets
from .glue_sides import SLACK, match_sides
from .ordered import OrderedMesh
from .periods import Images, Periods
from .refinement.inherit import inherit
from .refinement.plaza import split_cells
from .state import State

# Edges that span more of a period are split. It is below a half, and no spacing of a usual grid.
_LONGEST = 0.4537
# A direction along which no two edges of a usual mesh are equally long.
_OBLIQUE = np.array([0.53, 0.31, 0.79])


def glue(state: State, given: Sequence[npt.ArrayLike]) -> State:
    """The state in which facets that lie whole periods apart are one. Collective."""
    if state.mesh.periods:
        raise ValueError("The domain is periodic already. Give all its periods in one call.")
    if state.projections:
        raise ValueError(
            "A periodic domain cannot follow curve_boundary. Call bend, and then make_periodic."
        )
    vectors = _checked(state.mesh, given)
    is_raster = _are_sides(state.frame, vectors)
    volume = _volume(state, vectors) if state.frame is None or not is_raster else state.frame.prod()
    extents = _extents(state.mesh.comm, state.mesh.x @ np.linalg.pinv(vectors))
    periods = Periods(vectors, float(volume), extents)
    links = match_sides(state.mesh, periods, is_raster)
    if (fine := _with_short_edges(state, periods)) is not state:
        links = match_sides(fine.mesh, periods, is_raster)

    old, owned = fine.mesh, fine.mesh.num_owned
    names, x = _classes(old, periods, links)
    _, sample, vertices = np.unique(names, return_index=True, return_inverse=True)
    built = build(
        old.comm,
        vertices[old.cells[:owned]],
        x[sample],
        np.arange(len(sample)),
        names[sample, None],
        original_index=old.mesh.topology.original_cell_index[:owned],
        images=Images(periods, old.geometry.midpoints(slice(owned))),
    )
    glued = replace(fine, bisection=None, _components=[]).rebuilt(built, lambda rows: rows, None)
    sides = built.mesh.on_both_sides(glued.facet_tags.labels)
    glued = replace(glued, facet_tags=glued.facet_tags.united(old.comm, sides))

    moves = periods.moved(x, periods.turns(old.x - x)) - old.x
    if (move := largest(old.comm, moves)) > 8 * np.spacing(largest(old.comm, old.x)):
        note = f"Vertices were moved by up to {move:.1e}, so that opposite sides match exactly."
        glued = replace(glued, assumptions=(*glued.assumptions, note))
    return open_pinches(_with_checked_map(glued))


def _checked(mesh: OrderedMesh, given: Sequence[npt.ArrayLike]) -> np.ndarray:
    dim = mesh.dim
    advice = (
        f"make_periodic takes 1 to {dim} periods, each a vector of {dim} finite numbers, as in "
        f"make_periodic({', '.join(str(tuple(row)) for row in np.eye(dim).tolist())})."
    )
    try:
        vectors = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(advice) from error
    is_shaped = vectors.ndim == 2 and len(vectors) <= dim and vectors.shape[1] in (dim, 3)
    if not is_shaped or not np.isfinite(vectors).all() or vectors[:, dim:].any():
        raise ValueError(advice)
    if anywhere(mesh.comm, not np.array_equal(vectors, mesh.comm.bcast(vectors))):
        raise ValueError("The ranks give different periods. Give the same on all.")
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(vectors / lengths, 1e-9) < len(vectors):
        raise ValueError("The periods are not independent. Give one for each pair of sides.")
    return np.pad(vectors[:, :dim], ((0, 0), (0, 3 - dim)))


def _are_sides(frame: np.ndarray | None, vectors: np.ndarray) -> bool:
    """Whether each period is an edge of a grid's box."""
    if frame is None:
        return False
    shares = np.sort(np.abs(vectors[:, : len(frame)]) / frame, axis=1)
    return bool((np.abs(shares - np.eye(len(frame))[-1]) < 1e-6).all())


def _volume(state: State, vectors: np.ndarray) -> float:
    """That of the box on the periods, which in any other direction just holds the vertices."""
    mesh, edges = state.mesh, vectors[:, : state.mesh.dim]
    x = state.bend.through(slice(None), np.eye(mesh.dim + 1)) if state.bend else mesh.x
    while len(edges) < mesh.dim:
        across = np.eye(mesh.dim) - np.linalg.pinv(edges) @ edges
        normal = across[np.linalg.norm(across, axis=1).argmax()]
        normal /= np.linalg.norm(normal)
        heights = x.reshape(-1, 3)[:, : mesh.dim] @ normal[:, None]
        edges = np.vstack([edges, _extents(mesh.comm, heights) * normal])
    return abs(np.linalg.det(edges))


def _extents(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    ends = [rows.max(axis=0, initial=-np.inf), -rows.min(axis=0, initial=np.inf)]
    return total(comm, ends, MPI.MAX).sum(axis=0)


def _with_short_edges(state: State, periods: Periods) -> State:
    """Halve the edges that span too much of a period. No new edge spans more than its cell did."""
    for i in range(len(periods.vectors)):
        while True:
            state.mesh.cell_edges()
            steps = np.subtract(*state.mesh.x[state.mesh.edge_vertices().T])
            split = np.flatnonzero(np.abs(periods.coordinates(steps)[:, i]) > _LONGEST)
            if not anywhere(state.mesh.comm, len(split)):
                break
            # The order depends on the steps alone, so opposite sides are split alike.
            sizes = (steps**2).sum(axis=1) + 0.1 * (steps * _OBLIQUE).sum(axis=1) ** 2
            state = inherit(state, split_cells(state.mesh, split, sizes.view(np.int64), True))
    return state


def _classes(
    mesh: OrderedMesh, periods: Periods, links: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each vertex, a name and a position that it shares with all that `links` join it to."""
    names = np.concatenate([links.ravel(), mesh.global_vertices])
    directory, count = Directory(mesh.comm, names[:, None]), links.size
    while anywhere(mesh.comm, names[0:count:2] != names[1:count:2]):
        names[:count] = names[:count].reshape(-1, 2).min(axis=1).repeat(2)
        names = directory.reduce(names, np.minimum)
    # The hindmost image gives the position, whatever the partition.
    directory = Directory(mesh.comm, names[count:, None])
    heights = (mesh.x * periods.coordinates(np.eye(3)).dot(_OBLIQUE[: len(periods.vectors)])).sum(1)
    is_hindmost = heights == directory.reduce(heights, np.minimum)
    x = directory.reduce(np.where(is_hindmost[:, None], mesh.x, np.inf), np.minimum)
    return names[count:], x


def _with_checked_map(state: State) -> State:
    """Refuse a map that bends the two images of a facet differently, and count a small misfit."""
    if (bend := state.bend) is None:
        return state
    geometry, dim = state.mesh.geometry, state.mesh.dim
    slots = geometry.facet_slots[geometry.is_glued()]
    cells, facets = np.divmod(slots, dim + 1)
    points = lagrange_nodes(dim - 1, bend.degree + 1) @ np.eye(dim + 1)[corners_of_facets(dim), 1:]
    first, second = (bend.displacements(cells[:, i], points[facets[:, i]]) for i in (0, 1))
    gaps = np.linalg.norm(first - second, axis=2).max(axis=1)
    sizes = geometry.diameters[cells].min(axis=1)
    gaps[gaps < rounding(geometry.corners(cells[:, 0])) + 1e-12 * sizes] = 0
    faulty = [geometry.near_facet(slot) for slot in slots[gaps > SLACK * sizes, 0][:1]]
    if places := sorted(place for some in state.mesh.comm.allgather(faulty) for place in some):
        raise ValueError(
            f"The sides do not match: the facet at {places[0]} is bent otherwise than its image. "
            "Give both the same curve, a period apart."
        )
    gap = largest(state.mesh.comm, gaps)
    return state.bent(replace(bend, error=gap), "Refine it") if gap > bend.error else state
