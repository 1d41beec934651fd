"""Find the map that lays the facets of a straight mesh on the true surfaces.

The vertices are moved first, then the edges, then the faces. Such a part, with corners S, adds

    g(μ) ∏_{i in S} λ_i,     μ_i = λ_i + (1 − Σ_{j in S} λ_j) / |S|,

to each cell that has it. The polynomial g is fitted so that the Gauss–Lobatto nodes within the part
land on the surface. The term vanishes on every face that lacks the part, and on the others it
depends on that face alone, so F is continuous. Unlike the usual blend it is smooth at the corners.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import collective, mix

from .bend import Bend, Patches, bernstein, exponents, lagrange_nodes, roots_of
from .geometry import format_point

# By dimension. A cell of degree q costs q² or q³ nodes, and errors in 3D are seldom below 1e-7.
_DEGREES = {2: (1, 2, 3, 4, 6, 8, 10, 12), 3: (1, 2, 3, 4, 6, 8, 10)}
_ENOUGH = {2: 1e-11, 3: 1e-7}  # the distance from the surface, over a facet's shortest edge
_POOR = 1e-3  # the same, beyond which the user is warned
_SQUEEZED = 1e-3  # det DF over its largest value in the cell, below which the cell counts as folded
_ROUNDS = 500  # of projecting in turn, where surfaces meet
_POINTS_AT_ONCE = 2**18


class Surface(NamedTuple):
    """A true curve or surface.

    Attributes:
        name: What messages call it.
        project: From points (n, dim) to nearby ones on it.
        parts: The vertices, the edges and in 3D the faces that belong on it, as rows of nodes.
    """

    name: str
    project: Callable[[np.ndarray], np.ndarray]
    parts: Sequence[np.ndarray]


class _Parts(NamedTuple):
    """The vertices, the edges or the faces of the cells near the surfaces.

    Attributes:
        of_cells: The parts of each cell, in the order of `combinations`.
        members: For each surface its parts.
        holders: For each part a cell that has it, and its place in that cell.
    """

    of_cells: np.ndarray
    members: list[np.ndarray]
    holders: np.ndarray


class _Miss(NamedTuple):
    share: float = 0.0  # of the shortest edge, and beyond rounding
    where: str = ""


def fit(comm: MPI.Intracomm, start: Bend, surfaces: Sequence[Surface]) -> tuple[Bend, list[str]]:
    """Bend `start` further, by the lowest degree that serves. Gives warnings too. Collective.

    The cells must list their nodes in an order that all agree on.
    """
    straight, dim = start.straight, start.straight.dim
    on_surface = np.zeros(len(straight.x), bool)
    for rows in (rows for surface in surfaces for rows in surface.parts):
        on_surface[rows] = True
    near = np.flatnonzero(on_surface[straight.nodes].any(axis=1) | start.is_bent)
    parts = [_parts(straight.nodes[near], size, surfaces) for size in range(1, dim + 1)]
    trials: list[tuple[Bend, _Miss]] = []
    for degree in sorted({max(degree, start.degree) for degree in _DEGREES[dim]}):
        with collective(comm):
            bend = _fit_with(degree, start, near, parts, surfaces)
            error, miss = _measure(bend, near, parts, surfaces)
        error, miss = comm.allreduce(error, MPI.MAX), max(comm.allgather(miss))
        trials.append((replace(bend, error=max(error, start.error)), miss))
        if miss.share <= _ENOUGH[dim]:
            break
    trials = trials[1:] or trials  # the lowest degree counts only if it was enough
    least = min(miss.share for _, miss in trials)
    bend, miss = next(trial for trial in trials if trial[1].share <= 2 * least)
    note = (
        f"The bent mesh misses {miss.where}, by {miss.share:.1g} of an edge. Put a vertex on each "
        "corner of the surface, and mesh it more finely there."
    )
    return bend, [note] if miss.share > _POOR else []


def find_fold(patches: Patches) -> str | None:
    """A place where the map is not one to one, or nearly so."""
    dim, bend = patches.corners.shape[1] - 1, Bend.on_patches(patches)
    # DF − I is a mean of its Bernstein coefficients. If those are small, DF is regular throughout.
    sizes = np.linalg.norm(patches.differentiated(1), axis=2).max(axis=1)
    suspects = np.flatnonzero(sizes > 0.7)
    points = exponents(dim, divisions := 2 * patches.degree + 4)[:, 1:] / divisions
    for cells in np.array_split(suspects, len(suspects) * len(points) // _POINTS_AT_ONCE + 1):
        determinants = np.linalg.det(bend.derivatives(cells, points))
        is_folded = determinants <= _SQUEEZED * np.abs(determinants).max(axis=1, keepdims=True)
        if is_folded.any():
            return bend.straight.near_cell(cells[is_folded.any(axis=1).argmax()])
    return None


def rounding(x: np.ndarray) -> np.ndarray:
    """For each row of points (rows, points, coordinates), the distance that rounding explains."""
    return 8 * np.spacing(np.abs(x).max(axis=(1, 2)))


@cache
def _local_parts(dim: int, size: int) -> np.ndarray:
    return np.array([*combinations(range(dim + 1), size)])


def _parts(cells: np.ndarray, size: int, surfaces: Sequence[Surface]) -> _Parts:
    def keys(rows: np.ndarray) -> np.ndarray:
        return mix(np.sort(rows.reshape(-1, size), axis=1).astype(np.int64))

    local = _local_parts(cells.shape[1] - 1, size)
    known, first, of_cells = np.unique(keys(cells[:, local]), True, True)
    members = []
    for surface in surfaces:
        wanted = np.unique(keys(surface.parts[size - 1]))
        found = np.searchsorted(known, wanted)
        members.append(found[np.searchsorted(known, wanted, "right") > found])
    holders = np.column_stack(np.divmod(first, len(local)))
    return _Parts(of_cells.reshape(-1, len(local)), members, holders)


@cache
def _blends(dim: int, degree: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each part of a cell its inner nodes, and what each node takes of their steps."""
    weights, inner, blends = lagrange_nodes(dim, degree), [], []
    for corners in _local_parts(dim, size):
        own = weights[:, corners]
        nodes = np.flatnonzero((own > 0).all(axis=1) & ((weights > 0).sum(axis=1) == size))
        inner.append(nodes := nodes[np.lexsort(own[nodes].round(9).T)])  # alike for all parts
        mu = own + (1 - own.sum(axis=1, keepdims=True)) / size
        terms = own.prod(axis=1, keepdims=True) * bernstein(degree - size, mu)
        blends.append(terms @ np.linalg.inv(terms[nodes]))
    return np.array(inner), np.array(blends)


def _fit_with(
    degree: int, start: Bend, near: np.ndarray, parts: list[_Parts], surfaces: Sequence[Surface]
) -> Bend:
    dim, corners = start.straight.dim, start.straight.corners(near)
    weights = lagrange_nodes(dim, degree)
    by = start.displacements(near, weights[:, 1:])
    for size, (of_cells, members, holders) in enumerate(parts[:degree], start=1):
        inner, blends = _blends(dim, degree, size)
        chosen = np.unique(np.concatenate(members))
        cells, places = holders[chosen].T
        origins = corners[cells, :1, :dim]
        x = weights[inner[places]] @ (corners[cells, :, :dim] - origins)
        x = origins + (x + by[cells[:, None], inner[places]])
        moved = _onto(surfaces, [np.searchsorted(chosen, some) for some in members], x) - x
        moved[np.abs(moved).max(axis=(1, 2)) <= rounding(corners[cells])] = 0
        steps = np.zeros((len(holders), inner.shape[1], dim))
        steps[chosen] = moved
        for blend, part in zip(blends, of_cells.T, strict=True):
            having = np.flatnonzero(steps.any(axis=(1, 2))[part])
            by[having] += blend @ steps[part[having]]
    kept, is_bent = by.any(axis=(1, 2)), np.zeros(len(start.roots), bool)
    is_bent[near] = kept
    patches = Patches.through(degree, corners[kept], weights, by[kept])
    return Bend(start.straight, roots_of(is_bent), patches)


def _onto(surfaces: Sequence[Surface], members: list[np.ndarray], x: np.ndarray) -> np.ndarray:
    """Project rows of points. Those of several surfaces go to and fro until they lie on all."""
    x, is_moving = x.copy(), np.ones(len(x), bool)
    is_shared = np.bincount(np.concatenate(members), minlength=len(x)) > 1
    for _ in range(_ROUNDS):
        before = x.copy()
        for surface, rows in zip(surfaces, members, strict=True):
            if (rows := rows[is_moving[rows]]).size:
                x[rows] = surface.project(x[rows].reshape(-1, x.shape[2])).reshape(x[rows].shape)
        is_moving = is_shared & (np.abs(x - before).max(axis=(1, 2)) > rounding(x) / 4)
        if not is_moving.any():
            break
    return x


def _measure(
    bend: Bend, near: np.ndarray, parts: list[_Parts], surfaces: Sequence[Surface]
) -> tuple[float, _Miss]:
    """The largest distance from the surfaces, between the nodes; and the worst for its edge."""
    dim, error, miss = bend.straight.dim, 0.0, _Miss()
    for size, (_, members, holders) in enumerate(parts[1:], start=2):
        between = lagrange_nodes(size - 1, (3 if size == 2 else 1) * bend.degree + 3)
        points = between @ np.eye(dim + 1)[_local_parts(dim, size), 1:]
        for surface, rows in zip(surfaces, members, strict=True):
            if len(rows):
                cells, places = holders[rows].T
                x = bend.positions(near[cells], points[places])[..., :dim]
                steps = surface.project(x.reshape(-1, dim)).reshape(x.shape) - x
                distances = np.linalg.norm(steps, axis=2).max(axis=1)
                edges = np.linalg.norm(x[:, :size] - np.roll(x[:, :size], 1, axis=1), axis=2)
                blur = rounding(x)
                shares = (distances - 2 * blur).clip(0) / np.maximum(edges.min(axis=1), blur)
                where = f"{surface.name} at {format_point(x[shares.argmax()].mean(axis=0))}"
                error, miss = max(error, distances.max()), max(miss, _Miss(shares.max(), where))
    return float(error), miss
