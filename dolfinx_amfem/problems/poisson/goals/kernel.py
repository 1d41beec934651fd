"""The weight whose mean of the potential is its value at the centre of an `Ellipsoid`.

Any weight that depends on |y| alone would do. This one is (1 − |y|²)^m, a polynomial that meets
zero so smoothly that the cells need not follow the sphere.
"""

import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import scipy

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.lattices import orthonormal
from dolfinx_amfem.fem.reference import barycentric, quadrature
from dolfinx_amfem.fem.tabulated import Missed, Tabulated
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .bracket import Offset
from .ellipsoid import Core, Ellipsoid
from .pieces import Pieces, nearest_points

_POINTS_AT_ONCE = 2**19
_REACH = 1.5  # the polynomial stands for the weight in no cell that reaches beyond this |y|
_MARGIN = 2  # by which the smooth factor of a pull-back may exceed its largest sample in a cell


class _Moments(NamedTuple):
    """The weight in some cells, for a unit of their straight volume.

    Attributes:
        coefficients: Those of the polynomial that stands for it, in orthonormal ones.
        ripple: The root mean square of a part that is orthogonal to those.
        mean: The most that the mean size of what is still left may be.
        rest: The same for its root mean square.
        height: The mean of the polynomial times b·(x − centre).
    """

    coefficients: np.ndarray
    ripple: np.ndarray
    mean: np.ndarray
    rest: np.ndarray
    height: np.ndarray


def weights_of(system: System, shape: Ellipsoid) -> tuple[Load, Offset]:
    """The weight as a source, and what the point value has beyond its mean. Collective."""
    mesh, dim, (points, weights) = system.mesh, system.mesh.dim, system.elements.cell_rule
    cells = cells_near(system, shape)
    batches = len(cells) * len(quadrature(dim, 4 * _power(system)).weights) // _POINTS_AT_ONCE + 1
    parts = [_moments(system, shape, some) for some in np.array_split(cells, batches)]
    coefficients, ripple, mean, rest, height = map(np.concatenate, zip(*parts, strict=True))
    volumes = mesh.geometry.volumes[cells]
    owned = volumes * (cells < mesh.num_owned)
    mass, doubt, lift = total(mesh.comm, [coefficients[:, 0] @ owned, mean @ owned, height @ owned])
    doubts = np.bincount(cells, mean * volumes, len(mesh.cells))[: mesh.num_owned]
    doubts = doubts * np.linalg.norm(shape.force @ shape.axes) * _REACH

    # The true weights sum to one. What ours lack of that goes where they are in doubt.
    lacking = (1 - mass) * mean / doubt
    coefficients[:, 0] += lacking
    values = coefficients @ orthonormal(dim, system.elements.degree + 2, points).T
    noise = 1e-14 * np.abs(values).max(axis=1)
    missed = Missed(mean + np.abs(lacking), rest, 0 * rest, noise)
    means = np.bincount(cells, values @ weights, len(mesh.cells)) * 1.0
    load = system.load(source=Tabulated(means, cells, values, missed))
    load.doubts.ripple[cells] = np.sqrt(volumes) * ripple
    rounding = 1e-14 * np.linalg.norm(shape.force @ shape.axes)
    return load, Offset(-float(lift), float(rounding), doubts if shape.force.any() else None)


def cells_near(system: System, shape: Ellipsoid) -> np.ndarray:
    """The owned and ghost cells that may meet it."""
    geometry, dim = system.mesh.geometry, system.mesh.dim
    reach = geometry.diameters + np.linalg.norm(shape.axes, 2)
    is_near = ((geometry.midpoints()[:, :dim] - shape.centre) ** 2).sum(axis=1) < reach**2
    if bend := system.state.bend:
        is_near |= bend.is_bent
    cells = np.flatnonzero(is_near)
    y, bulges = shape.place(system, Pieces.of_cells(cells, dim))
    return cells[nearest_points(y)[1] - bulges < 1]


def missing_flux(system: System, core: Core, y: np.ndarray) -> np.ndarray:
    """The flux of a core, less that of the weight which stands for it, at points y (..., dim).

    It is zero beyond the ellipsoid, and is given for a unit of volume in y.
    """
    shape, m, squares = core.shape, _power(system), (y * y).sum(axis=-1, keepdims=True)

    def radial(dim: int, power: float, squares: np.ndarray) -> np.ndarray:
        outside = scipy.special.betainc(power + 1, dim / 2, (1 - squares).clip(0))
        if core.radius:
            outside -= (1 - (squares * (shape.axes[0, 0] / core.radius) ** 2) ** (dim / 2)).clip(0)
        return core.rate * outside / (2 * (dim - 1) * math.pi * squares ** (dim / 2) * shape.share)

    if shape.ring is None:
        return radial(y.shape[-1], m, squares) * y @ shape.axes.T
    r = shape.ring + y[..., :1]
    if shape.ring == 0:
        return 2 * math.pi * r * radial(3, m, squares) * y @ shape.axes.T
    # Sum around the ring, in the t of `_factors`. With t = |y| sinh s the sum has no peak.
    nodes, weights = quadrature(1, 31)
    ends, r = np.arcsinh(np.sqrt((1 - squares).clip(0) / squares)), r.clip(shape.ring / 2)
    t = np.sqrt(squares) * np.sinh(ends * nodes[:, 0])
    angles = 2 * ends * weights * np.sqrt((squares + t**2) / (r * shape.ring - t**2 / 4))
    sizes = r * angles * radial(3, m - 0.5, squares + t**2)
    flux = sizes.sum(axis=-1, keepdims=True) * y
    flux[..., 0] += (sizes * t**2 / (2 * r)).sum(axis=-1)
    return flux @ shape.axes.T


def _power(system: System) -> int:
    """The m for which the cells on the sphere cost less than the element's own error."""
    return system.elements.order + 4


def _factors(shape: Ellipsoid, m: int, y: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """What makes the integral of bases^m = (1 − |y|²)^m one. The first axis of y is that of space.

    On a body of revolution the ball is one in space. Off the axis it has the power m − ½, and its
    points at the angle θ lie at the squared distance |y|² + t², with t = 2 √(r r₀) sin(θ/2). The
    integral over θ is Euler's for the hypergeometric function.
    """
    dim = 3 if shape.ring == 0 else len(y)
    factors = np.full(
        (len(bases), 1),
        1 / ((dim - 1) * math.pi * scipy.special.beta(dim / 2, m + 1) * shape.share),
    )
    if shape.ring is None:
        return factors
    if shape.ring == 0:
        return 2 * math.pi * y[0] * factors
    r = (shape.ring + y[0]).clip(shape.ring / 4)
    return (
        factors
        * np.sqrt(r / shape.ring)
        * scipy.special.hyp2f1(0.5, 0.5, m + 1, bases / (4 * r * shape.ring))
    )


def _moments(system: System, shape: Ellipsoid, cells: np.ndarray) -> _Moments:
    """In each cell, the polynomial (1 − |y|²)^m or zero stands for the weight, whichever is nearer.

    Zero is off by the m-th power of 1 − |y|² where that is positive, which lies below any tangent
    plane. The polynomial is off by that of |y|² − 1, which lies below its linear interpolant.
    """
    dim, m, degree = system.mesh.dim, _power(system), system.elements.degree + 2
    corners, bulges = shape.place(system, Pieces.of_cells(cells, dim))
    near = nearest_points(corners)[0]
    length, bulges = np.linalg.norm(near, axis=1, keepdims=True), bulges[:, None]
    below = 1 + length * (length + 2 * bulges) - 2 * np.einsum("cia,ca->ci", corners, near)
    above = (np.linalg.norm(corners, axis=2) + bulges) ** 2 - 1
    points, weights = quadrature(dim, 2 * m)
    errors = [(ends.clip(0) @ barycentric(points).T) ** m for ends in (below, above)]
    sizes = np.array([(error @ weights, np.sqrt(error**2 @ weights)) for error in errors])
    is_taken = (sizes[1, 0] < sizes[0, 0]) & (above.max(axis=1) < _REACH**2 - 1)
    mean, rest = np.where(is_taken, sizes[1], sizes[0])

    def sample(rows: np.ndarray | slice, exact: int) -> tuple[np.ndarray, ...]:
        """The factors, the polynomial weight and y in some of the cells, at a rule's points."""
        points, bend = quadrature(dim, exact).points, system.state.bend
        y = np.tensordot(corners[rows].transpose(2, 0, 1), barycentric(points).T, 1)
        if bend:
            y = np.moveaxis(shape.coordinates(bend.positions(cells[rows], points)), 2, 0)
        bases = 1 - np.einsum("acq,acq->cq", y, y)
        factors = _factors(shape, m, y, bases) / np.linalg.det(shape.axes)
        if bend:
            factors = factors * np.linalg.det(bend.derivatives(cells[rows], points))
        return factors, reduce(np.multiply, [bases] * m, factors), y

    tallest = sample(slice(None), 4)[0].max(axis=1) * (_MARGIN if system.pullback else 1)
    mean, rest = tallest * mean, tallest * rest
    # No cell has more than the whole weight.
    mean[~is_taken] = np.minimum(mean, 1 / system.mesh.geometry.volumes[cells])[~is_taken]
    rest[~is_taken] = np.minimum(rest, np.sqrt(tallest * mean))[~is_taken]

    _, values, y = sample(is_taken, 4 * m)
    table, weights = _table(dim, degree, 4 * m), quadrature(dim, 4 * m).weights
    coefficients = np.zeros((len(cells), table.shape[1]))
    coefficients[is_taken] = found = values * weights @ table
    ripple, height = np.zeros((2, len(cells)))
    ripple[is_taken] = np.sqrt((values - found @ table.T) ** 2 @ weights)
    if shape.force.any():
        height[is_taken] = values * np.tensordot(shape.force @ shape.axes, y, 1) @ weights
    if system.pullback:  # the weight is no polynomial, so hold the rule against a lesser one
        lesser = sample(is_taken, 4 * m - 4)[1] * quadrature(dim, 4 * m - 4).weights
        changes = np.linalg.norm(lesser @ _table(dim, degree, 4 * m - 4) - found, axis=1)
        mean[is_taken] += changes
        rest[is_taken] += changes
    return _Moments(coefficients, ripple, mean, rest, height)


@cache
def _table(dim: int, degree: int, exact: int) -> np.ndarray:
    return orthonormal(dim, degree, quadrature(dim, exact).points)
