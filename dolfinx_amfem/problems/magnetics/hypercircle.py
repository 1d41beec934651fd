"""Fields H and B that each meet one of Maxwell's equations, and the bounds from their misfit.

Let curl H = J and div B = 0, each with its walls' data. Their errors e and f are orthogonal, and
the misfit D = B − μH − B_r is f − μe. So

    ‖f‖²_ν + ‖e‖²_μ = ‖D‖²_ν = η²,

and f = QD for an orthogonal projection Q. The two potentials each make η as small as they can.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.problems.poisson.goals.bracket import Bracket, Enclosure

from .medium import Medium
from .sources import Remainder, norm_of, stacked

_ROUNDING = 2e-14  # of a field, relative to the terms whose sum it is


class Circle(NamedTuple):
    """One load's fields at the points of a `Medium`, with sizes for each owned cell.

    Attributes:
        field: H; or for magnets and a given B·n, ν(B − B_r). Its energy is above the true one.
        misfit: D.
        potential: The rows of A, if any load has a remainder.
        remainder: That of the current.
        doubts: The ν-norm of the change of B_r that would do as much as the data's errors.
        noise: The norm of the fields' rounding.
    """

    field: np.ndarray
    misfit: np.ndarray
    potential: np.ndarray
    remainder: Remainder
    doubts: np.ndarray
    noise: float


def combined(terms: list[tuple[float, Circle]]) -> Circle:
    """The circle of a sum of loads, each with a factor. Sizes add by the triangle inequality."""
    if len(terms) == 1 and terms[0][0] == 1:
        return terms[0][1]

    def signed(part: Callable[[Circle], Any]) -> Any:
        return sum(factor * part(circle) for factor, circle in terms)

    def size(part: Callable[[Circle], Any]) -> Any:
        return sum(abs(factor) * part(circle) for factor, circle in terms)

    fields = signed(lambda c: c.field), signed(lambda c: c.misfit), signed(lambda c: c.potential)
    bounds = size(lambda c: c.remainder.oscillation), size(lambda c: c.remainder.unseen)
    remainder = Remainder(*bounds, signed(lambda c: c.remainder.tested))
    return Circle(*fields, remainder, size(lambda c: c.doubts), size(lambda c: c.noise))


def rounding_of(medium: Medium, size: float) -> float:
    """That of a field which is a sum of terms of this `size`, on the mesh of `medium`."""
    mesh = medium.state.mesh
    low, high = mesh.geometry.box(mesh.comm)
    return size * (_ROUNDING + 4 * np.spacing(np.abs([low, high]).max()) / (high - low).max())


def errors_of(medium: Medium, circle: Circle) -> np.ndarray:
    """Sizes by cell whose norm bounds (‖f‖²_ν + ‖e‖²_μ)^½. Collective.

    A change of B_r moves the true pair (B, H) by its norm. The remainder's field moves both B and
    H by at most the oscillation, and so the pair by √2 times that.
    """
    gaps = np.sqrt(medium.points.products(medium.nu(circle.misfit), circle.misfit))
    oscillation, unseen, _ = circle.remainder
    return stacked(medium.state.mesh, gaps, 2**0.5 * oscillation, 2**0.5 * unseen, circle.doubts)


def enclose(medium: Medium, first: Circle, second: Circle, unit: float) -> Enclosure:
    """Bracket `unit` times (μH, H*), for the true fields of two loads of one kind. Collective.

    Args:
        medium: The medium.
        first: The circle of one load.
        second: That of the other, which a star marks.
        unit: The factor.

    For currents, expanding the errors gives

        (μH, H*) = (μH_h, H*_h) − (νD, D*) + (δ, A*) + (δ*, A) + (νf, f*).

    Here f = QD′, where D′ differs from D by at most the oscillation o. As 2Q − 1 keeps lengths,
    the last term is (νD′, D′*)/2 ± (η + o)(η* + o*)/2; and (νD′, D′*) is within
    (η + o)(η* + o*) − ηη* of (νD, D*). For one load with itself it lies in [0, (η + o)²]. For
    magnets the same holds with ν(B_h − B_r) for H_h, and e for f.
    """
    points, mesh, pair = medium.points, medium.state.mesh, (first, second)
    gaps = [np.sqrt(points.products(medium.nu(c.misfit), c.misfit)) for c in pair]
    norms = [np.sqrt(points.products(medium.mu(c.field), c.field)) for c in pair]
    wide = [stacked(mesh, g, *c.remainder[:2]) for g, c in zip(gaps, pair, strict=True)]
    (eta, eta_2), (reach, reach_2), (size, size_2) = (
        [norm_of(mesh, part) for part in parts] for parts in (gaps, wide, norms)
    )
    misfits = points.product(medium.nu(first.misfit), second.misfit)
    value = points.product(medium.mu(first.field), second.field) - misfits
    if first is second:
        value, half = value + reach**2 / 2, reach**2 / 2
    else:
        value, half = value + misfits / 2, reach * reach_2 - eta * eta_2 / 2
    shares = half / 2 * ((wide[0] / (reach or 1)) ** 2 + (wide[1] / (reach_2 or 1)) ** 2)
    rounding = 0.0
    for one, other, gap, norm in zip(pair, pair[::-1], gaps[::-1], norms[::-1], strict=True):
        value += mesh.comm.allreduce(float((one.remainder.tested * other.potential).sum()))
        # What is not known of one load meets the other's field, which is near H_h and near νB_h.
        height = norm_of(mesh, norm + gap)
        unseen = one.remainder.unseen
        shares += unseen**2 / (norm_of(mesh, unseen) or 1) * height
        shares += one.doubts * (norm + gap + other.doubts)
        rounding += one.noise * (height + other.noise)
    value, rounding = unit * value, unit * rounding
    half = float(unit * total(mesh.comm, shares.sum()) + rounding)
    if not np.isfinite(value + half):
        raise ValueError("The bracket is not finite. Rescale the data or the mesh.")
    bracket = Bracket(value, value - half, value + half)
    return Enclosure(bracket, unit * shares, rounding, unit * size * size_2)
