"""Say how far straight simplices lie from the cells that they stand for."""

from functools import cache

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_amfem.core.exchange import Directory

from .geometry import format_point
from .shapes import BOX_FACES, as_sets, num_corners, row_by_row

_NOISE = 1e-10  # of a cell's size: what meshers leave in coordinates


def warps(x: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """How far the bilinear surface through each four rows of `x` may be from their triangles."""
    a, b, c, d = (x[corner] for corner in np.moveaxis(faces, -1, 0))
    # The surface passes midway between the diagonals, and two triangles meet in one of them.
    normals = np.cross(c - a, d - b)
    areas = np.linalg.norm(normals, axis=-1)
    heights = np.abs((normals * (a - b + (c - d))).sum(axis=-1)) / 4
    noise = _NOISE * areas**1.5 + 4 * (np.abs(normals) * np.spacing(np.abs(a))).sum(axis=-1)
    is_warped = (heights > noise) & (faces != np.roll(faces, 1, axis=-1)).all(axis=-1)
    return np.divide(heights, areas, out=np.zeros_like(areas), where=is_warped)


def describe_warps(
    comm: MPI.Intracomm,
    boxes: np.ndarray,
    x: np.ndarray,
    numbers: np.ndarray,
    kinds: np.ndarray,
    is_tagged: np.ndarray,
) -> tuple[str, ...]:
    """A sentence if faces that bound something are warped. Collective.

    Args:
        comm: The communicator.
        boxes: As for `split`.
        x: As for `split`.
        numbers: As for `split`.
        kinds: For each box a number, which differs between unlike materials.
        is_tagged: For each face of each box, whether it has a tag.
    """
    if x.shape[1] == 2:
        return ()
    gaps = np.column_stack([warps(x, boxes[:, face]) for face in BOX_FACES[3]])
    cell, face = np.nonzero(gaps)
    faces = boxes[cell[:, None], BOX_FACES[3][face]]
    directory = Directory(comm, as_sets(numbers[faces]))
    bounds = is_tagged[cell, face] | (directory.reduce(np.ones_like(cell), np.add) == 1)
    bounds |= directory.reduce(kinds[cell], np.maximum) != kinds[cell]
    places = x[faces[bounds]].mean(axis=1)
    return _sentence(
        comm, "Flat triangles stand for warped faces", gaps[cell, face][bounds], places
    )


def describe_dropped(
    comm: MPI.Intracomm, blocks: list[tuple[str, np.ndarray]], x: np.ndarray
) -> tuple[str, ...]:
    """A sentence if cells, by their shape and their rows of `x`, are not straight. Collective."""
    gaps, places = [np.empty(0)], [x[:0]]
    for shape, nodes in blocks:
        if len(nodes) == 0 or nodes.shape[1] == (count := num_corners(shape)):
            continue
        origins, weights = x[nodes[:, 0]], _straight_nodes(shape, nodes.shape[1])
        corners = x[nodes[:, :count]] - origins[:, None]
        noise = _NOISE * np.abs(corners).max(axis=(1, 2)) + 8 * np.spacing(np.abs(origins).max(1))
        some = slice(None, None, len(nodes) // 100 + 1)
        for column in nodes.T[count:]:
            # Formats order these nodes differently, so a sample of the cells tells which it is.
            given = x[column] - origins
            misfits = np.linalg.norm(weights @ corners[some] - given[some, None], axis=2)
            found = np.linalg.norm(weights[misfits.sum(axis=0).argmin()] @ corners - given, axis=1)
            gaps.append(found[found > noise])
            places.append(x[column[found > noise]])
    what = "Only the corners stand for cells of higher order"
    return _sentence(comm, what, np.concatenate(gaps), np.concatenate(places))


@cache
def _straight_nodes(shape: str, count: int) -> np.ndarray:
    """The weights of the corners in the nodes of the lowest order that has `count` or more."""
    cell, degree = basix.CellType[shape], 2
    while len(basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)) < count:
        degree += 1
    points = [basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)]
    if shape != "pyramid":  # DOLFINx's nodes may be those of Gauss and Lobatto
        variant = basix.LagrangeVariant.gll_warped
        points.append(basix.create_element(basix.ElementFamily.P, cell, degree, variant).points)
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    return linear.tabulate(0, np.vstack(points))[0, :, :, 0][:, row_by_row(shape)]


def _sentence(
    comm: MPI.Intracomm, what: str, gaps: np.ndarray, places: np.ndarray
) -> tuple[str, ...]:
    worst = (float(gaps.max()), format_point(places[gaps.argmax()])) if len(gaps) else (0.0, "")
    gap, place = comm.allreduce(worst, max)
    return (f"{what}: the shape is off by about {gap:.2g}, at {place}.",) if gap else ()
