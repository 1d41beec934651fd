"""Find boundary that lies inside a mesh, as hanging nodes and unmerged faces leave it."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry

from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.parallel import total

from .geometry import format_point
from .ordered import OrderedMesh

_STEP = 1e-6  # of a cell's height; a wider gap is taken to be intended
_PROBES_AT_ONCE, _TESTS_PER_PROBE = 2**11, 40


def describe_seams(mesh: OrderedMesh, is_from_gmsh: bool = False) -> str | None:
    """A warning if a small step across a boundary facet ends in another cell. Collective.

    Steps and tests are in barycentric coordinates, so thin or graded cells raise no false alarm.
    """
    comm, slots = mesh.comm, mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)]
    cells = slots // (mesh.dim + 1)
    corners, areas = mesh.geometry.facet_corners(slots), mesh.geometry.areas(slots)
    apexes = mesh.geometry.corners(cells)[np.arange(len(slots)), slots % (mesh.dim + 1)]
    spacings = np.spacing(np.abs(corners).max(axis=1)[:, : mesh.dim])
    rounding = (np.abs(mesh.geometry.normals(slots)) * spacings).sum(axis=1)
    steps = np.clip(8 * rounding * areas / (mesh.dim * mesh.geometry.volumes[cells]), _STEP, 0.1)
    centres = corners.mean(axis=1)
    probes = centres + steps[:, None] * (centres - apexes)

    outer = np.unique(cells).astype(np.int32)
    x = mesh.geometry.corners(outer).reshape(-1, 3)
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    asked = [
        np.flatnonzero(((low <= probes) & (probes <= high)).all(axis=1)) for low, high in boxes
    ]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(part) for part in asked]))
    sent = np.concatenate(asked)
    own = route.send(cells[sent])
    own[route.sources != comm.rank] = -1
    hidden = np.unique(sent[route.reply(_lie_in(mesh, outer, route.send(probes[sent]), own))])

    if not (count := int(total(comm, len(hidden), MPI.SUM))):
        return None
    facets = [sorted(facet) for facet in corners[hidden[:1], :, : mesh.dim].tolist()]
    example = min(facet for part in comm.allgather(facets) for facet in part)
    return (
        f"There are hanging nodes or unmerged faces: {count} facets coincide with other cells "
        f"without being joined to them, as the one with the corners "
        f"{', '.join(map(format_point, example))}. They count as boundary, like a wall. Unless "
        "that is a crack, make the mesh conforming"
        + ("; in Gmsh, use BooleanFragments or Coherence." if is_from_gmsh else ".")
    )


def _lie_in(
    mesh: OrderedMesh, cells: np.ndarray, points: np.ndarray, excepted: np.ndarray
) -> np.ndarray:
    """Whether each point lies in one of the cells, other than its excepted one."""
    tree = geometry.bb_tree(mesh.mesh, mesh.dim, entities=cells)
    found = np.zeros(len(points), bool)
    # A thin slanted cell has many points in its box. Then only a random sample of points is tested.
    budget = 10**6 + _TESTS_PER_PROBE * len(points)
    order = np.random.default_rng(0).permutation(len(points))
    for start in range(0, len(points), _PROBES_AT_ONCE):
        part = order[start : start + _PROBES_AT_ONCE]
        boxes = geometry.compute_collisions_points(tree, points[part])
        point, cell = part.repeat(np.diff(boxes.offsets)), boxes.array
        point, cell = (rows[cell != excepted[point]][:budget] for rows in (point, cell))
        weights = mesh.geometry.barycentric(cell, points[point])[0]
        found[point[weights.min(axis=1) > -1e-12]] = True
        if (budget := budget - len(cell)) <= 0:
            break
    return found
