"""Sources that are even in a ball, as far as the ball can be reached from its centre."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import global_indices, offset, total
from dolfinx_amfem.fem.lattices import orthonormal
from dolfinx_amfem.fem.points import locate
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.fem.tabulated import Missed, Tabulated
from dolfinx_amfem.mesh.components import connect
from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .load import Load
from .system import System

# Simplices that the sphere cuts are bisected down to these shares of its radius and of their cell.
_OF_RADIUS, _OF_CELL = {2: 1 / 32, 3: 1 / 5}, {2: 0.2, 3: 0.6}

type _Place = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Where barycentric points of some cells of a list lie, if their ball is the unit ball."""
_WIDEST = 5  # the most periods that a radius may span


class _Leaves(NamedTuple):
    """Simplices within cells: the cell's place in a list, their reference corners, their share."""

    owners: np.ndarray
    corners: np.ndarray
    shares: np.ndarray


class Pairs(NamedTuple):
    """The pairs of a ball and a cell that it meets.

    Attributes:
        moments: The ball's indicator in orthonormal polynomials on the cell. The first is its mean.
        doubts: How far that mean may be off.
    """

    balls: np.ndarray
    cells: np.ndarray
    moments: np.ndarray
    doubts: np.ndarray

    def chosen(self, mask: np.ndarray) -> Self:
        """Some of them."""
        return type(self)(*(part[mask] for part in self))


def cells_in_balls(system: System, centres: np.ndarray, radii: np.ndarray) -> Pairs:
    """The pairs for balls with these centres (balls, 3) and radii. Collective."""
    mesh, bend = system.mesh, system.state.bend
    originals, images = with_images(mesh, centres, radii)
    near, cells = _candidates(system, images, radii)
    balls = originals[near]
    x = (mesh.geometry.corners(cells) - images[near, None]) / radii[balls, None, None]

    def place(owners: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at = weights @ x[owners, :, : mesh.dim]
        if bend:
            steps = bend.displacements(cells[owners], weights[..., 1:])
            at += steps / radii[balls[owners], None, None]
        return at

    whole = np.tile(np.eye(mesh.dim + 1), (len(cells), 1, 1))
    found = _moments_of_unit_ball(place, whole, system.elements.degree - 1, bool(bend))
    is_met = found[0][:, 0] > 0
    pairs = Pairs(balls, cells, *found).chosen(is_met)
    if bend:  # a bent facet may meet the ball where its chord does not
        corners, bulges = _chords(place, np.flatnonzero(is_met), whole[is_met], True)
        x = np.pad(corners / (1 + bulges[:, None, None]), [(0, 0), (0, 0), (0, 3 - mesh.dim)])
        found_at, _, straight = locate(system.domain, centres)
        places = np.full(centres.shape, -np.inf)
        places[found_at] = straight
        places = total(mesh.comm, places, MPI.MAX)
        centres = np.where(np.isfinite(places), places, centres)
    else:
        x = x[is_met]
    return pairs.chosen(_is_reached(system, pairs, x, centres, radii))


def with_images(
    mesh: OrderedMesh, centres: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The balls, and in a periodic medium those of other cells that may reach in. Collective.

    Returns:
        For each, the index of the given ball and its own centre.
    """
    if (periods := mesh.periods) is None:
        return np.arange(len(centres)), centres
    widths = np.linalg.norm(periods.coordinates(np.eye(3)), axis=0) * radii.max(initial=0)
    if widths.max() > _WIDEST:
        raise ValueError(f"A ball reaches over more than {_WIDEST} periods. Give a smaller radius.")
    turns = periods.within(periods.extents + widths + 0.5)
    images = centres[:, None] + turns @ periods.vectors[:, : centres.shape[1]]
    return np.arange(len(centres)).repeat(len(turns)), images.reshape(-1, centres.shape[1])


def add_balls(
    system: System, load: Load, pairs: Pairs, rates: np.ndarray, radii: np.ndarray
) -> None:
    """Add to a load the source that brings exactly its rate into each ball. Collective."""
    mesh, (balls, cells, moments, doubts) = system.mesh, pairs
    inside, (points, weights) = moments[:, 0].clip(0, 1), system.elements.cell_rule
    table = orthonormal(mesh.dim, system.elements.degree - 1, points)
    measure = system.measure.at(cells)
    values = moments @ table.T * measure
    volumes = values @ weights * mesh.geometry.volumes[cells] * (cells < mesh.num_owned)
    densities = (rates / total(mesh.comm, np.bincount(balls, volumes, len(rates)) * 1.0))[balls]
    rows, places = np.unique(cells, return_inverse=True)
    sums = np.zeros((len(rows), len(weights)))
    np.add.at(sums, places, densities[:, None] * values)
    means = np.bincount(rows, sums @ weights, len(mesh.cells)) * 1.0
    load.source += Tabulated(means, rows, sums, Missed(*np.zeros((4, len(rows)))))
    # An indicator of mean m differs from m by √(m (1 − m)); the polynomial, by its other moments.
    rest = np.sqrt(inside * (1 - inside)) + np.linalg.norm(moments[:, 1:], axis=1)
    if system.pullback:
        # That difference is orthogonal to the polynomials, so its mean comes from the rest alone.
        beyond = np.sqrt((measure - (measure * weights) @ table @ table.T) ** 2 @ weights)
        missed = system.measure.everywhere(system.measure.missed.rest)[cells]
        doubts = doubts + (rest * beyond + missed) / measure.max(axis=1)
        densities = densities * (measure.max(axis=1) + missed)
    # The rate is exact, so what is put in the wrong cell only has to cross the ball.
    rest += 2 * doubts * (1 + 2 * radii[balls] / mesh.geometry.diameters[cells])
    system.doubt_source(load.doubts, cells, 0.0, np.abs(densities) * rest)


def _is_reached(
    system: System, pairs: Pairs, x: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Whether a path within the ball and the domain leads from the centre to each pair's cell.

    `x` has the corners of each pair's cell, where its ball is the unit ball. The `centres` are
    places in the straight mesh.
    """
    mesh = system.mesh
    comm, geometry, (balls, cells, _, _) = mesh.comm, mesh.geometry, pairs
    at_wall = np.bincount(balls, geometry.is_boundary()[cells].any(axis=1), len(radii))
    if not total(comm, at_wall * 1.0).any():
        return np.ones(len(cells), bool)
    # Two pairs of one ball are joined if they share a facet that meets the ball.
    pair, facet = np.nonzero(_meets_unit_ball(x[:, corners_of_facets(mesh.dim)]))
    keys = balls[pair] * len(geometry.facet_slots) + geometry.cell_facets[cells[pair], facet]
    count, pieces = connect(len(cells), _equal_pairs(keys, pair))
    pieces = pieces + offset(comm, count)
    is_shared = mesh.shared[mesh.cells[cells]].any(axis=1) | (cells >= mesh.num_owned)
    keys = balls * mesh.cell_map.size_global + global_indices(mesh.cell_map)[cells]
    shared = np.hstack(comm.allgather(np.array([keys, pieces])[:, is_shared]))
    count, joined = connect(comm.allreduce(count), _equal_pairs(*shared))

    # The path starts in the cells that hold the centre, or else come nearest to doing so.
    weights, gradients = geometry.barycentric(cells, centres[balls])
    depths = (weights / np.linalg.norm(gradients, axis=2)).min(axis=1).clip(None, 0)
    best = np.full(len(radii), -np.inf)
    np.maximum.at(best, balls, depths)
    slack = 1e-9 * radii + 8 * np.spacing(np.abs(centres).max(axis=1))
    is_start = depths >= (total(comm, best, MPI.MAX) - slack)[balls]
    return total(comm, np.bincount(joined[pieces[is_start]], minlength=count))[joined[pieces]] > 0


def _equal_pairs(keys: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Pairs of items that link all those with equal keys."""
    order = np.argsort(keys)
    return items[np.column_stack([order[1:], order[:-1]])[np.diff(keys[order]) == 0]]


def _meets_unit_ball(x: np.ndarray) -> np.ndarray:
    """Whether segments or triangles with the corners x (..., corners, 3) do."""
    edges = np.roll(x, -1, axis=-2) - x
    along = (-(x * edges).sum(axis=-1) / (edges**2).sum(axis=-1)).clip(0, 1)
    meets = (((x + along[..., None] * edges) ** 2).sum(axis=-1) < 1).any(axis=-1)
    if x.shape[-2] == 3:
        normals = np.cross(edges[..., :1, :], edges[..., 1:2, :])
        is_above = ((np.cross(x, edges) * normals).sum(axis=-1) >= 0).all(axis=-1)
        heights = (x[..., :1, :] * normals).sum(axis=(-2, -1))
        meets |= is_above & (heights**2 < (normals**2).sum(axis=(-2, -1)))
    return meets


def _candidates(system: System, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pairs of a ball and a cell that may meet."""
    from scipy.spatial import KDTree  # slow to import

    geometry, tree = system.mesh.geometry, KDTree(centres)
    middles, reach = geometry.midpoints(), geometry.diameters + radii.max()
    if bend := system.state.bend:
        bent = np.flatnonzero(bend.is_bent)
        x = bend.positions(bent, np.eye(geometry.dim + 1, geometry.dim, -1))
        middles[bent] = x.mean(axis=1)
        reach[bent] += 2 * np.linalg.norm(x - middles[bent, None], axis=2).max(axis=1)
    near = np.flatnonzero(tree.query(middles)[0] <= reach)
    lists = tree.query_ball_point(middles[near], reach[near])
    balls = np.concatenate([[], *lists]).astype(np.intp)
    return balls, near.repeat(np.fromiter(map(len, lists), np.intp))


def _chords(
    place: _Place, owners: np.ndarray, corners: np.ndarray, is_bent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The true corners of some simplices, and how far each may bulge from the straight one.

    A quadratic map bulges by at most 3/2 of what the middle of an edge does. Twice that allows for
    higher degrees, which fade as the simplices get small.
    """
    at = place(owners, corners)
    if not is_bent:
        return at, np.zeros(len(at))
    a, b = np.triu_indices(corners.shape[1], 1)
    bulges = place(owners, (corners[:, a] + corners[:, b]) / 2) - (at[:, a] + at[:, b]) / 2
    return at, 3 * np.linalg.norm(bulges, axis=2).max(axis=1)


def _moments_of_unit_ball(
    place: _Place, whole: np.ndarray, degree: int, is_bent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of its indicator in some cells, and the doubt of its mean.

    Args:
        place: Where points of the cells lie.
        whole: The barycentric coordinates of each cell's corners.
        degree: That of the polynomials.
        is_bent: Whether `place` may be other than linear.
    """
    count, corners, dim = len(whole), whole.shape[1], whole.shape[1] - 1
    ends = np.array(np.triu_indices(corners, 1))
    rule = quadrature(dim, degree)
    moments, doubts = np.zeros((count, math.comb(degree + dim, dim))), np.zeros(count)
    leaves, goal = _Leaves(np.arange(count), whole, np.ones(count)), None
    while len(leaves.owners):
        at, bulges = _chords(place, leaves.owners, leaves.corners, is_bent)
        lengths = ((at[:, ends[0]] - at[:, ends[1]]) ** 2).sum(axis=2)
        longest, heights = lengths.max(axis=1), (at**2).sum(axis=2) - 1
        if goal is None:
            goal = np.minimum(_OF_RADIUS[dim] ** 2, _OF_CELL[dim] ** 2 * longest)
        # |x|² − 1 lies below its linear interpolant, by at most this.
        sag = longest * dim / (2 * corners)
        # The sphere meets the bent simplex within that bulge of where it meets the straight one.
        heights += 2 * bulges[:, None]
        sag += bulges * (4 + bulges)
        is_met = heights.min(axis=1) < sag
        is_done = (heights.max(axis=1) <= 0) | (longest <= goal[leaves.owners])

        done = np.flatnonzero(is_met & is_done)
        least, most = (_negative_share(heights[done] - shift) for shift in (0, sag[done, None]))
        points = np.column_stack([1 - rule.points.sum(axis=1), rule.points]) @ leaves.corners[done]
        means = rule.weights @ orthonormal(dim, degree, points[..., 1:].reshape(-1, dim)).reshape(
            len(done), len(rule.weights), moments.shape[1]
        )
        np.add.at(
            moments,
            leaves.owners[done],
            (leaves.shares[done] * (least + most) / 2)[:, None] * means,
        )
        np.add.at(doubts, leaves.owners[done], leaves.shares[done] * (most - least) / 2)

        split = np.flatnonzero(is_met & ~is_done)
        # Rounding, so that the order of the corners does not choose among equal edges.
        keys = np.round(lengths[split] / longest[split, None], 8) + 1e-10 * np.tanh(
            (at[split][:, ends[0]] + at[split][:, ends[1]]) @ [1, 0.31, 0.097][:dim]
        )
        (a, b), each = ends[:, keys.argmax(axis=1)], np.arange(len(split))
        halves = np.stack([leaves.corners[split]] * 2)
        halves[0, each, a] = halves[1, each, b] = (halves[0, each, a] + halves[0, each, b]) / 2
        leaves = _Leaves(
            np.tile(leaves.owners[split], 2),
            np.concatenate(halves),
            np.tile(leaves.shares[split] / 2, 2),
        )
    return moments, doubts


def _negative_share(heights: np.ndarray) -> np.ndarray:
    """The share of a simplex in which a linear function with these corner values is negative."""
    heights = np.sort(heights, axis=1)
    below, dim = (heights < 0).sum(axis=1), heights.shape[1] - 1
    shares = (below > dim).astype(float)
    low, high = heights[below == 1], heights[below == dim]
    shares[below == 1] = (low[:, :1] / (low[:, :1] - low[:, 1:])).prod(axis=1)
    shares[below == dim] = 1 - (high[:, -1:] / (high[:, -1:] - high[:, :-1])).prod(axis=1)
    if dim == 3:
        a, b, c, d = np.abs(heights[below == 2]).T
        wedge = (a * b) ** 2 + a * b * (a + b) * (c + d) + c * d * (a * a + a * b + b * b)
        shares[below == 2] = wedge / ((a + c) * (a + d) * (b + c) * (b + d))
    return shares
