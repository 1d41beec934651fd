"""What a body of revolution needs besides the weight 2πr: its axis, and its true flux."""

from functools import cache
from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective, largest
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.pullback import Pullback
from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.mesh.state import State

from .elements import Elements
from .system import System
from .traces import flux_entries

# Up to this share of the largest radius, a radius is the rounding of zero.
_NIL = 1e-12
_CELLS_AT_ONCE = 2**14


def axis_slots(state: State) -> np.ndarray:
    """The boundary slots on the axis. A domain that cannot be turned is refused. Collective."""
    mesh, geometry = state.mesh, state.mesh.geometry
    if mesh.dim != 2:
        raise ValueError("axisymmetric=True needs a 2D domain in (r, z). Give the body's section.")
    if mesh.periods and mesh.periods.vectors[:, 0].any():
        raise ValueError(
            "A body of revolution can be periodic only along its axis. Give (0, length)."
        )
    slots, points = geometry.boundary, np.linspace(0, 1, 9)[:, None]
    radii = Pullback(state).positions(slots, points)[..., 0]
    nil = _NIL * largest(mesh.comm, radii)
    with collective(mesh.comm):
        if (beyond := slots[radii.min(axis=1) < -nil]).size:
            raise ValueError(
                f"axisymmetric=True needs r = x[0] ≥ 0, but the facet at "
                f"{geometry.near_facet(beyond[0])} lies beyond the axis. Give half the section."
            )
    return slots[radii.max(axis=1) <= nil]


def without_the_axis(
    state: State, given: list[tuple[Any, str, Any]], covered: list[Piece], left: np.ndarray
) -> tuple[list[Piece], np.ndarray]:
    """Take the axis out of what `cover` returned for some `given` pieces. Collective."""
    axis, comm, kept = axis_slots(state), state.mesh.comm, []
    for (tag, _, _), (label, datum, slots) in zip(given, covered, strict=True):
        kept.append((label, datum, np.setdiff1d(slots, axis)))
        is_closed = label.startswith("neumann") and isinstance(datum, float) and datum == 0
        is_lost = anywhere(comm, len(slots)) and not anywhere(comm, len(kept[-1][2]))
        if is_lost and not (tag is ... or is_closed):
            raise ValueError(
                f"{label} lies on the axis, which has no area and takes no condition. Leave it "
                "out; or for a well or a wire, let the domain start at its radius."
            )
    return kept, np.setdiff1d(left, axis)


def allowance_for_the_axis(system: System, cells: np.ndarray) -> np.ndarray:
    """For some cells, by what factor the energy of a flux may exceed that by `graded_rule`.

    The energy is ∫|D|²/r, which diverges if D has a part t along the axis. But the bounds hold for
    any flux with the same divergence and normal traces. So add the curl of t r (r/δ − 1) in the
    layer r < δ, where δ tapers off towards the ends of the edge. In the layer the part along the
    axis is then 2 t r/δ, with the energy 2 t² per length. The part across is negligible if δ is a
    small share of the cell's width, divided by its stretch and by the square of the degree p. In
    all that is the integral cut off at about 1/(100 stretch p⁴) of the width. The graded rule cuts
    off at 1e-6, which gives t² at least 8 times; a nearer cut adds its logarithm.
    """
    touching = np.isin(cells, axis_slots(system.state) // 3)
    stretch = system.mesh.geometry.stretch(system.medium.resistance.means)[cells]
    nearer = 1e-4 * stretch * (system.elements.data_degree // 2) ** 4
    return 1 + touching * np.log(nearer.clip(1)) / 8


def true_flux(system: System, rows: np.ndarray) -> np.ndarray:
    """The flux σ of the same element for which 2πr σ has the moments of the solved one. Collective.

    So it is conforming, and 2πr σ has the same flow through each facet. Both have a row for each
    cell. Through the axis σ·n is zero.
    """
    points, products = _weighted_moments(system.elements)
    is_closed, result = np.zeros(rows.shape, bool), np.empty(rows.shape)
    is_closed[flux_entries(system.elements, axis_slots(system.state))] = True
    for start in range(0, len(rows), _CELLS_AT_ONCE):
        cells = np.arange(start, min(start + _CELLS_AT_ONCE, len(rows)))
        weights = 2 * np.pi * system.pullback.positions(cells, points)[..., 0]
        matrices, closed = np.tensordot(weights, products, 1), is_closed[cells]
        matrices[closed] = np.eye(rows.shape[1])[np.nonzero(closed)[1]]
        result[cells] = np.linalg.solve(matrices, (rows[cells] * ~closed)[..., None])[..., 0]
    return result


@cache
def _weighted_moments(elements: Elements) -> tuple[np.ndarray, np.ndarray]:
    """The points of Basix's interpolation, and what a weight at each adds to the moments."""
    reference = elements.flux.basix_element
    matrix = reference.interpolation_matrix.reshape(reference.dim, 2, -1)
    return reference.points, np.einsum(
        "iap,pja->pij", matrix, basis(elements.flux, reference.points)
    )
