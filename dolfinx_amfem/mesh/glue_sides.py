"""Find the boundary facets that lie whole periods apart, and refuse sides that do not match.

A boundary facet is moved by each sum of periods. It must then either be a facet of the boundary,
seen from the other side, or touch no cell at all: then it is a wall, as that of a hole is.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry as searches

from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.parallel import total

from .geometry import format_point
from .ordered import OrderedMesh
from .periods import Periods

SLACK = 1e-4
"""The share of a cell by which a vertex may miss its image."""

# The most periods that a cell may span.
_WIDEST = 3
_MESH_ALIKE = "Mesh opposite sides alike; in Gmsh, with gmsh.model.mesh.setPeriodic"


def match_sides(mesh: OrderedMesh, periods: Periods, is_raster: bool) -> np.ndarray:
    """Pairs of global vertices that matching facets join; a share of them on each rank. Collective.

    In a raster a block may face an inactive one across a side. In other meshes a wall within a side
    is taken for a mistake.
    """
    comm, geometry = mesh.comm, mesh.geometry
    slots = geometry.boundary[mesh.is_owned(geometry.boundary)]
    corners = geometry.facet_corners(slots)
    all_turns = periods.within((periods.extents + 0.01).clip(1, _WIDEST))
    all_turns = all_turns[all_turns.any(axis=1)]

    route, facets, turns = _send_out(mesh, slots, periods, all_turns)
    moved = route.send(periods.moved(corners[facets], turns[:, None]))
    apexes = geometry.x[geometry.nodes.ravel()[slots[facets]]]
    partners, is_touching = _meet(mesh, slots, moved, route.send(periods.moved(apexes, turns)))
    partners, is_touching = route.reply(partners), route.reply(is_touching)
    is_paired, is_matched = partners[:, 0] >= 0, np.zeros(len(slots), bool)
    is_matched[facets[is_paired]] = True
    _refuse(
        mesh,
        corners[facets[is_touching & ~is_matched[facets]]],
        f"meets cells a period away, but no facet with these corners. Check the periods. "
        f"{_MESH_ALIKE}",
    )
    if (periods.extents + 0.01 >= _WIDEST + 1).any():
        raise ValueError(
            f"The mesh spans more than {_WIDEST} of a period. Give the periods that lead from a "
            "side to the opposite one."
        )

    if not is_raster:
        nothing = (
            "has no facet a period away. Check the periods. If it is a wall, shift the cell so "
            "that no wall lies in a side, or use Domain.from_grid"
        )
        places = periods.coordinates(corners - geometry.box(comm)[0])
        places -= total(comm, places.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        is_in_side = (places.max(axis=1) < 1e-7) | (places.min(axis=1) > periods.extents - 1e-7)
        is_in_side &= periods.extents < 1 + SLACK
        _refuse(mesh, corners[is_in_side.any(axis=1) & ~is_matched], nothing)
        used = np.concatenate(comm.allgather(np.unique(turns[is_paired], axis=0)))
        if np.linalg.matrix_rank(used.T @ used) < len(periods.vectors):
            _refuse(mesh, corners[~is_matched], nothing)
    own = mesh.global_vertices[mesh.facet_vertices(slots[facets[is_paired]])]
    return np.column_stack([own.ravel(), partners[is_paired].ravel()])


def _probes(corners: np.ndarray) -> np.ndarray:
    """Points (facets, probes, 3) within facets: at the centre, and towards each corner."""
    centres = corners.mean(axis=1, keepdims=True)
    return np.concatenate([centres, centres + 0.7 * (corners - centres)], axis=1)


def _padding(mesh: OrderedMesh) -> float:
    geometry = mesh.geometry
    return SLACK * geometry.diameters.max(initial=0) + 8 * np.spacing(
        abs(geometry.x).max(initial=0)
    )


def _send_out(
    mesh: OrderedMesh, slots: np.ndarray, periods: Periods, all_turns: np.ndarray
) -> tuple[Route, np.ndarray, np.ndarray]:
    """The route of moved facets to the ranks that they may touch, with their index and turns."""
    probes, padding = _probes(mesh.geometry.facet_corners(slots)), _padding(mesh)
    x = mesh.geometry.corners(slots // (mesh.dim + 1)).reshape(-1, 3)
    box = x.min(axis=0, initial=np.inf) - padding, x.max(axis=0, initial=-np.inf) + padding
    boxes, (first, last) = np.array(mesh.comm.allgather(box)), (probes.min(1), probes.max(1))
    found = [np.empty((0, 3), np.intp)]
    for i, shift in enumerate(all_turns @ periods.vectors):
        lows, highs = boxes[:, 0] - shift, boxes[:, 1] - shift
        for rank in np.flatnonzero(((lows <= box[1]) & (box[0] <= highs)).all(axis=1)):
            facets = np.flatnonzero(((lows[rank] <= last) & (first <= highs[rank])).all(axis=1))
            found.append(np.column_stack(np.broadcast_arrays(rank, facets, i)))
    ranks, facets, which = np.concatenate(found).T
    return Route(mesh.comm, ranks), facets, all_turns[which]


def _meet(
    mesh: OrderedMesh, slots: np.ndarray, corners: np.ndarray, apexes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hold moved facets, and the apexes of their cells, against the cells at the boundary `slots`.

    Returns:
        The global vertex at each corner of a facet that matches, or -1; and whether each touches.
    """
    geometry, dim = mesh.geometry, mesh.dim
    partners, is_touching = np.full(corners.shape[:2], -1), np.zeros(len(corners), bool)
    if len(corners) == 0:
        return partners, is_touching
    outer, probes = np.unique(slots // (dim + 1)).astype(np.int32), _probes(corners).reshape(-1, 3)
    tree = searches.bb_tree(mesh.mesh, dim, padding=_padding(mesh), entities=outer)
    boxes = searches.compute_collisions_points(tree, probes)
    points, cells = np.arange(len(probes)).repeat(np.diff(boxes.offsets)), boxes.array
    weights, gradients = geometry.barycentric(cells, probes[points])
    slack = SLACK + np.abs(gradients) @ (8 * np.spacing(np.abs(corners).max(axis=(0, 1))[:dim]))
    is_inside = (weights >= -slack).all(axis=1)
    facets, cells, slack = points[is_inside] // (dim + 1), cells[is_inside], slack[is_inside]
    is_touching[facets] = True

    at = np.stack([geometry.barycentric(cells, corners[facets, i])[0] for i in range(dim)], axis=1)
    nearest = at.argmax(axis=2)
    is_match = (np.abs(at - np.eye(dim + 1)[nearest]) <= slack[:, None]).all(axis=(1, 2))
    opposite = (dim * (dim + 1) // 2 - nearest.sum(axis=1)).clip(0, dim)
    behind = geometry.barycentric(cells, apexes[facets])[0][np.arange(len(cells)), opposite]
    is_match &= geometry.is_boundary()[cells, opposite] & (behind < 0)
    vertices = np.take_along_axis(mesh.cells[cells], nearest, axis=1)
    partners[facets[is_match]] = mesh.global_vertices[vertices[is_match]]
    return partners, is_touching


def _refuse(mesh: OrderedMesh, corners: np.ndarray, fault: str) -> None:
    """Name the first by position of the facets with these corners, if any rank has one."""
    first = np.lexsort(corners.sum(axis=1).T[::-1])[:1]
    mine = [(f.sum(axis=0).tolist(), sorted(f[:, : mesh.dim].tolist())) for f in corners[first]]
    if found := [facet for part in mesh.comm.allgather(mine) for facet in part]:
        where = ", ".join(map(format_point, min(found)[1]))
        raise ValueError(f"The sides do not match: the facet with the corners {where} {fault}.")
