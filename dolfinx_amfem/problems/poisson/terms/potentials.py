"""What the terms that give a potential on the boundary share."""

import numpy as np

from dolfinx_amfem.core.matrices import largest_eigenvalue_bounds
from dolfinx_amfem.fem.data import is_cellwise_constant
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.jumps import find_jump_within_facets
from dolfinx_amfem.problems.poisson.load import Doubts, Load
from dolfinx_amfem.problems.poisson.system import System

# The share of a facet by which a node moves, to tell a step from a slope.
_INWARD = 1e-7


def read_potentials(
    sampler: Sampler, system: System, load: Load, covered: list[Piece], is_held: bool
) -> None:
    """Add the potentials of some pieces to a load. Collective.

    Args:
        sampler: The sampler.
        system: The system.
        load: The load.
        covered: The pieces.
        is_held: Whether u equals them, so that they must not jump.
    """
    reading, nodes = sampler.on_boundary(covered), system.elements.boundary_nodes
    varies = not all(is_cellwise_constant(piece[1]) for piece in covered)
    if varies and load.nodes is None:
        load.nodes = load.potentials.means[:, None].repeat(len(nodes), axis=1)
    load.potentials += reading.table
    system.is_rough[system.cells[reading.rough_rows]] = True
    if load.nodes is not None and any(term.allows_jumps for term in system.terms):
        load.nodes += _limits(sampler, covered, system.slots, nodes)
    elif load.nodes is not None:
        load.nodes += sampler.at(covered, ((),), system.slots, nodes)[..., 0]
    if is_held and varies:
        load.flaws += find_jump_within_facets(sampler, system, load, covered)


def _limits(
    sampler: Sampler, covered: list[Piece], slots: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The values at the nodes of facets; where the data steps right there, those from inside.

    Each side of a sheet thus gets its own value of a function that jumps at its rim.
    """
    inward = _INWARD * (1 / (nodes.shape[1] + 1) - nodes)
    points = np.vstack([nodes + i * inward for i in range(3)])
    at, near, far = np.split(sampler.at(covered, ((),), slots, points)[..., 0], 3, axis=1)
    with np.errstate(invalid="ignore"):
        is_step = np.abs(near - at) > 1e3 * np.abs(far - near) + 1e-12 * np.abs(at)
        return np.where(is_step, 2 * near - far, at)


def doubt_potentials(system: System, load: Load, doubts: Doubts, rows: np.ndarray) -> None:
    """Add the energy that it takes to mend what the samples miss of the potentials on some facets.

    Call that δ, with root mean square r and slope r' on the reference facet F. Let it die out over
    the share t of the cell's height a. That takes K |F| (r²/(t a) + t r'²/a) and c |F| a r², and
    with the best t ≤ 1 the former is at most 2 K |F|/a r (r + r'). It is doubled, since r and r'
    are measured at points. Under a film one may instead leave s as it is, for h |F| r².
    """
    g = load.potentials
    if not (chosen := np.isin(g.varying, rows) & (g.missed.rest > 0)).any():
        return
    rows, r, slope = g.varying[chosen], g.missed.rest[chosen], g.missed.slope[chosen]
    cells, heights = system.cells[rows], system.heights[rows]
    k = largest_eigenvalue_bounds(system.medium.ceiling[cells])
    densities = 4 * k / heights * r * (r + slope) + system.uptake.largest()[cells] * heights * r**2
    films = np.where(system.is_held[rows], np.inf, system.transfers.largest()[rows] * r**2)
    doubts.drive += system.by_cell(np.sqrt(system.areas[rows] * np.minimum(densities, films)), rows)
