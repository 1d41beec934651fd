"""Choose the neighbourhood of a point in which the potential has the mean value property.

Where K and b are constant and there is no source or reaction, v = u − b·x is harmonic in the
coordinates in which K is the identity. No net flow leaves a sphere there, so the mean of v over the
sphere does not change with its radius, and is the value at the centre. The same holds for what
closed planes through the centre leave of the sphere.
"""

import copy
import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, total
from dolfinx_amfem.fem.points import locate
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.mesh.geometry import format_point
from dolfinx_amfem.problems.poisson.axis import axis_slots
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .pieces import Pieces, nearest_points

_NEARLY = 0.95  # the share of the largest possible radius that the search is content with
_ON, _TINY = 1e-11, 1e-9  # shares of the domain's size: a distance that is none, a radius too small
_PARALLEL = 1e-9  # an angle that is none


@dataclass(frozen=True)
class Ellipsoid:
    """The points centre + axes y with |y| < 1.

    Attributes:
        axes: A lower triangular matrix, with axes axesᵀ a multiple of K.
        share: The share of it that the closed planes leave.
        permeability: K, as a matrix.
        force: b.
        ring: On a body of revolution the distance from the axis, in units of y; else None.
    """

    centre: np.ndarray
    axes: np.ndarray
    share: float
    permeability: np.ndarray
    force: np.ndarray
    ring: float | None = None

    def place(self, system: System, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """The corners of pieces as y, and how far each may bulge from the simplex between them."""
        inverse = np.linalg.inv(self.axes)
        y = self.coordinates(pieces.positions(system))
        return y, np.linalg.norm(inverse, 2) * pieces.bulges(system)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The y of positions (..., 3)."""
        return (x[..., : len(self.centre)] - self.centre) @ np.linalg.inv(self.axes).T

    def scaled(self, factor: float) -> Self:
        """One so many times as large."""
        return replace(self, axes=factor * self.axes, ring=self.ring and self.ring / factor)


class Core(NamedTuple):
    """A source for which the weight of an ellipsoid stands: a point, or a well's ball."""

    shape: Ellipsoid
    rate: float = 1.0
    radius: float = 0.0


class Cramped(ValueError):
    """There is no such ellipsoid around a point."""


class Surroundings:
    """What bounds the ellipsoids of one problem on one mesh. Its methods are collective."""

    def __init__(self, system: System, load: Load) -> None:
        self._system, mesh = system, system.mesh
        sampler = system.sampler(copy.deepcopy(system.memory))
        given = {term.name: term.data for term in system.terms}

        def read(name: str, *shapes: tuple[int, ...]) -> Tabulated:
            """A datum before any pull-back, and without the wells."""
            covered = sampler.share_cells(name, given[name])[0] if name in given else []
            return sampler.in_cells(covered, shapes, is_load=name != "permeability").table

        self._K = read("permeability", (), (mesh.dim, mesh.dim))
        self._b, self._f = read("body_force", (mesh.dim,)), read("source", ())
        low, high = mesh.geometry.box(mesh.comm)
        self._size, rounding = np.linalg.norm(high - low), np.spacing(np.maximum(-low, high).max())
        self._near, self._tiny = (
            _ON * self._size + 16 * rounding,
            _TINY * self._size + 1e4 * rounding,
        )
        self._is_wall = mesh.is_owned(system.slots)
        if system.is_axisymmetric:
            self._is_wall &= ~np.isin(system.slots, axis_slots(system.state))
        self._is_closed = ~(system.is_held | system.is_open | _differs(load.outflows, 0.0))
        self._is_closed &= self._is_wall

    def around(self, centre: np.ndarray, balls: np.ndarray) -> Ellipsoid:
        """Nearly the largest around a point that meets no ball, given as a row (centre, radius)."""
        system, dim = self._system, len(centre)
        mesh, holders = system.mesh, locate(system.domain, np.pad(centre, (0, 3 - dim))[None])[1]
        here = mesh.comm.allgather([part.means[holders[:1]] for part in (self._K, self._b)])
        K, b = (np.concatenate(values)[0] for values in zip(*here, strict=True))
        matrix = K.reshape(dim, dim) if len(K) > 1 else K * np.eye(dim)
        axes = np.linalg.cholesky(matrix / np.linalg.eigvalsh(matrix)[-1])  # so |y| ≥ |x − centre|
        ring = centre[0] / axes[0, 0] * (centre[0] > self._near) if system.is_axisymmetric else None
        shape, stretch = Ellipsoid(centre, axes, 1.0, matrix, b, ring), np.linalg.cond(axes)
        is_flat, share = _flat_walls(system, shape, holders, self._is_closed, self._near)

        gaps = np.maximum(
            np.linalg.norm(shape.coordinates(balls[:, :-1]), axis=1) - stretch * balls[:, -1],
            np.linalg.norm(balls[:, :-1] - centre, axis=1) - balls[:, -1],
        )
        radius = gaps.min(initial=ring / 2 if ring else stretch * self._size)
        _check(radius > self._tiny, centre, "it lies in a well")
        cells = {
            "the permeability changes": _differs(self._K, K),
            "the body force changes": _differs(self._b, b),
            "there is a source": _differs(self._f, 0.0),
            "there is a reaction": _differs(system.uptake, 0.0),
        }
        obstacles = {
            f"{cause} in a cell that holds it": Pieces.of_cells(np.flatnonzero(is_other), dim)
            for cause, is_other in cells.items()
        }
        for cause, is_chosen in (
            ("it lies on a boundary that is not closed", self._is_wall & ~self._is_closed),
            ("it lies where the boundary is not flat", self._is_closed & ~is_flat),
        ):
            obstacles[cause] = Pieces.of_slots(system.slots[is_chosen], dim)
        if mesh.periods:
            glued = mesh.geometry.facet_slots[mesh.geometry.is_glued()].ravel()
            obstacles["it lies on a side of the periodic cell"] = Pieces.of_slots(glued, dim)
        if system.layers:
            obstacles["it lies on a sheet"] = Pieces.of_slots(system.layers.owned, dim)
        for cause, pieces in obstacles.items():
            radius = _distance(system, shape, pieces, radius, self._tiny)
            _check(radius > self._tiny, centre, cause)
        return replace(shape, share=share).scaled(radius)


def _check(has_room: bool, point: np.ndarray, cause: str) -> None:
    if not has_room:
        raise Cramped(
            f"No bounds hold for the potential at {format_point(point)}, because {cause}. A "
            "potential of finite energy may have any value at a point, so a bracket needs a mean. "
            "Give PotentialAt a radius, for the mean over that ball."
        )


def _differs(datum: Tabulated, value: np.ndarray | float) -> np.ndarray:
    """The cells in which a datum is not that constant, rounding aside."""
    differs = np.abs(datum.means - value) > 1e-15 * np.abs(value).max()
    differs = differs.any(axis=1) if differs.ndim > 1 else differs
    differs[datum.varying] = True
    return differs


def _flat_walls(
    system: System, shape: Ellipsoid, holders: np.ndarray, is_closed: np.ndarray, near: float
) -> tuple[np.ndarray, float]:
    """The closed facets on planes through the centre, and the share of a ball that those leave.

    Planes count if they meet at the centre as those of a convex body do. Otherwise none does.
    """
    mesh, slots, dim = system.mesh, system.slots, system.mesh.dim
    for tag, _ in system.state.projections:
        is_closed = is_closed & ~system.state.facet_tags.select(tag).ravel()[slots]
    rows, is_flat = np.flatnonzero(is_closed), np.zeros(len(slots), bool)
    points = system.elements.facet_rule.points if system.state.bend else np.eye(dim, dim - 1, -1)
    x = system.pullback.positions(slots[rows], points)[..., :dim] - shape.centre
    normals = system.pullback.normals(slots[rows], points[:1])[:, 0]
    # The rounding of its corners tilts a small facet.
    noise = 16 * np.spacing(np.abs(shape.centre).max())
    tilts = (
        _PARALLEL
        + noise * mesh.geometry.diameters[system.cells[rows]] ** (dim - 2) / system.areas[rows]
    )

    def heights(normal: np.ndarray, tilt: np.ndarray | float) -> np.ndarray:
        """Those of the points above planes through the centre, in units of what is none."""
        slack = near + np.reshape(tilt, (-1, 1)) * np.linalg.norm(x, axis=2)
        return (x * np.reshape(normal, (-1, 1, dim))).sum(axis=2) / slack

    is_met = np.isin(system.cells[rows], holders) & (np.abs(heights(normals, tilts)) <= 1).all(
        axis=1
    )
    if shape.ring is not None:  # any other line turns into a cone
        is_met &= np.abs(_directions(normals, shape)[:, 0]) <= tilts
    planes: list[tuple[np.ndarray, float]] = []
    for *normal, tilt in np.vstack(mesh.comm.allgather(np.c_[normals, tilts][is_met])):
        if all(np.linalg.norm(normal - known) > tilt + other for known, other in planes):
            planes.append((np.array(normal), tilt))
    is_concave = False
    for normal, tilt in planes:
        above = heights(normal, tilt)
        is_flat[rows] |= (np.abs(above) <= 1).all(axis=1) & (normals @ normal > 0)
        is_concave |= bool((above[is_met] > 1).any())
    # Girard's theorem, for the angles between the normals in the coordinates y.
    units = _directions(np.reshape([normal for normal, _ in planes], (-1, dim)), shape)
    angles = [
        2 * math.atan2(*map(np.linalg.norm, (m - n, m + n))) for m, n in combinations(units, 2)
    ]
    share = 0.5 - sum(angles) / (2 * math.pi * max(len(planes) - 1, 1))
    if anywhere(mesh.comm, is_concave) or not 0 < len(planes) <= dim or share < 1e-6:
        return np.zeros(len(slots), bool), 1.0
    return is_flat, share


def _directions(normals: np.ndarray, shape: Ellipsoid) -> np.ndarray:
    """The unit normals of the same planes in the coordinates y."""
    turned = normals @ shape.axes
    return turned / np.linalg.norm(turned, axis=1, keepdims=True)


def _distance(system: System, shape: Ellipsoid, pieces: Pieces, most: float, tiny: float) -> float:
    """A |y| up to `most` that all pieces keep beyond, and nearly the largest. Collective."""
    found = reached = most
    while len(pieces.cells) and reached > tiny:
        y, bulges = shape.place(system, pieces)
        nearest, distances = nearest_points(y)
        reached = min(reached, (np.linalg.norm(nearest, axis=1) + bulges).min())
        is_open = distances - bulges < _NEARLY * reached
        found = (distances - bulges)[~is_open].min(initial=found)
        pieces = pieces.chosen(is_open).halved(y[is_open])
    return float(total(system.mesh.comm, [min(found, reached)], MPI.MIN)[0])
