"""Estimate the errors of a step, and say what they are relative to.

The error of the potential is measured in two norms. That of L¹ watches the wide and faint parts of
a solution, and that of L⁴ its peaks; the maximum would never converge at a jump of the boundary
data. The mesh has a third measure, the energy of the flux's error: relative to the flux's own, it
is the error of a conductance, which shifts the potential far away.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, largest, sum_over_ranks, total
from dolfinx_amfem.fem.reference import basis, element, projection, quadrature
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.estimators.lagrange import Lagrange
from dolfinx_amfem.problems.poisson.jumps import find_flaw
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields
from dolfinx_amfem.problems.poisson.system import System

from .level import Level
from .pace import Pace
from .scheme import Step

_POWERS = np.array([1, 4])
# A potential that evens out is measured against this share of the largest change that it has made.
_FLOOR = 0.03
# Errors below this share of the potential are rounding.
_NOISE = 1e-13
# The constants of the estimate, fitted to the closed forms of the tests.
_OF_MISMATCH, _OF_DIVERGENCE, _OF_ENERGY = 0.75, 0.3, 4.0


class Scales(NamedTuple):
    """Norms of the potential, for each of the two powers.

    Attributes:
        sizes: What errors are relative to: the norms of u less its mean, but not below a floor.
        peaks: The largest norms so far of u less the mean that it started with.
    """

    sizes: np.ndarray
    peaks: np.ndarray


class MeshError(NamedTuple):
    """The relative errors of a mesh in the three measures.

    Attributes:
        errors: The errors.
        shares: For each measure, the share of each owned cell in its sum.
        powers: The power of each error that is that sum.
        rates: The power of a cell's volume at which its children's sum falls.
    """

    errors: np.ndarray
    shares: np.ndarray
    powers: np.ndarray
    rates: np.ndarray

    def halvings(self, level: Level, aim: float) -> np.ndarray:
        """How often to halve each owned cell, or else to double it, for the error `aim`.

        A cell with the share s leaves the sum s/nᵃ if it is split in n, at the rate a. The fewest
        cells for a given sum have equal shares λ, so n = (s/λ)^(1/(1 + a)), and the sum is λ Σ n.
        """
        roots = self.shares ** (1 / (1 + self.rates[:, None]))
        sums = total(level.mesh.comm, roots.sum(axis=1))
        factors = ((self.errors / aim) ** self.powers * sums) ** (1 / self.rates)
        return np.log2((factors[:, None] * roots).max(axis=0).clip(2.0**-40))


def scales_of(level: Level, potential: np.ndarray, peaks: np.ndarray, rtol: float) -> Scales:
    """Those of the rows of a `potential`, after the earlier `peaks`. Collective."""
    comm, (values, weights) = level.mesh.comm, _at_points(level, potential)
    integral, volume = total(comm, [level.volumes @ values @ weights, level.volumes.sum()])
    peaks = np.maximum(peaks, _norms(level, values, weights))
    noise = _NOISE / rtol * (largest(comm, values) + abs(level.datum)) + 1e-60
    floors = np.maximum(_FLOOR * peaks, noise * volume ** (1 / _POWERS))
    return Scales(np.maximum(_norms(level, values - integral / volume, weights), floors), peaks)


def time_error(level: Level, step: Step, scales: Scales) -> float:
    """The relative error that a step adds. Collective."""
    return float((_norms(level, *_at_points(level, step.error)) / scales.sizes).max())


def mesh_error(
    level: Level, step: Step, profile: np.ndarray, before: Tabulated, pace: Pace, scales: Scales
) -> MeshError:
    """The errors of the mesh at the end of a step. Collective.

    Each cell gets the size ε of its potential's error: the mismatch with its neighbours, plus the
    rise that the sources which the element cannot hold would cause in it.

    Args:
        level: The mesh.
        step: The step.
        profile: The post-processed potential at its end.
        before: That at its start, or the initial potential.
        pace: Its place in time.
        scales: What the errors are relative to.
    """
    system, mesh, elements = step.instant.system, level.mesh, level.elements
    comm, owned, S = mesh.comm, slice(mesh.num_owned), level.storage.weight.table
    volumes, k = mesh.geometry.volumes[owned], system.medium.k_mean[owned]
    diameters = mesh.geometry.extents(system.medium.resistance.means)[0][owned]
    # The source that raises a part of a cell by one, by the time of the next result.
    c, capacity = system.least_uptake[owned], S.means[owned]
    stiffness = (np.pi / diameters) ** 2 + c + capacity * pace.share / pace.dt
    low, high = mesh.geometry.box(comm)
    weakest = k / ((high - low) ** 2).sum()  # the same for the whole domain, by K alone

    points, weights = elements.cell_rule
    u = profile @ basis(element("DG", mesh.dim, elements.order + 1), points).T
    change = (u - before.at(owned)) / step.dt
    left = step.solution.load.source.at(owned) - system.uptake.at(owned) * u - S.at(owned) * change
    table = basis(elements.potential, points)
    # BDM1 has a mismatch of third order, but the means that it is fitted to err by h² div σ / K.
    unheld = _OF_DIVERGENCE * np.abs(left @ weights) * (elements.degree == 1 < elements.order)
    left -= left @ projection(table, weights) @ table.T
    doubts = _doubts(level, step, change, before)
    unheld += np.sqrt(left**2 @ weights)
    # Doubts are upper bounds, and what a higher degree misses varies faster and so does less.
    unheld += (doubts.rest + doubts.crossing)[owned] / np.sqrt(volumes) / (2 * elements.degree**2)
    sizes = unheld / stiffness + _OF_MISMATCH * _mismatch(system, step.solution, profile, stiffness)

    inflows = doubts.inflow[owned] / volumes
    energies = _OF_ENERGY * elements.order**2 * volumes * (sizes / diameters) ** 2
    energies += (doubts.drive**2 + 2 * doubts.pairing)[owned]
    energy = Distance(system, degree=elements.order).squares(step.solution.flux).sum()
    energy, least, volume = total(comm, [energy, weakest @ volumes, level.volumes.sum()])
    parts = np.array(
        [
            level.volumes
            * (sizes + inflows / (weakest + c + capacity / pace.age))
            / scales.sizes[0],
            level.volumes * ((sizes + inflows / stiffness) / scales.sizes[1]) ** _POWERS[1],
            energies / (energy + least * (scales.sizes[0] / volume) ** 2),
        ]
    )
    sums, powers = total(comm, parts.sum(axis=1)), np.array([*_POWERS, 1])
    if not np.isfinite(sums).all():
        raise ValueError("The error estimate is not finite. Rescale the data or the mesh.")
    errors = sums ** (1 / powers)
    if errors.argmax() == 2 and find_flaw(system, step.solution.load):
        errors[2] = 0  # the true energy is infinite
    rates = np.array([*(_POWERS * (elements.degree + 1)), 2 * elements.order]) / mesh.dim
    return MeshError(errors, parts / np.where(sums, sums, 1)[:, None], powers, rates)


def without_storage(level: Level, step: Step) -> Discrete:
    """The end of a step, as the solution of a steady problem with the source f − S ∂u/∂t."""
    load = step.solution.load
    source = load.source + level.storage.as_source(-step.rate)
    return step.solution._replace(load=replace(load, source=source))


def _at_points(level: Level, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, weights = quadrature(level.mesh.dim, 2 * level.elements.degree - 2)
    return potential[: level.mesh.num_owned] @ basis(level.elements.potential, points).T, weights


def _norms(level: Level, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = [level.volumes @ np.abs(values) ** power @ weights for power in _POWERS]
    return total(level.mesh.comm, sums) ** (1 / _POWERS)


def _mismatch(
    system: System, solution: Discrete, profile: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """For each owned cell, how far its potential is from its neighbours' and the boundary data."""
    mesh, load, owned = system.mesh, solution.load, slice(system.mesh.num_owned)
    # The first nodes are the corners. A mean follows the permeable cells, which err the least.
    corners, at_corners, nodes = mesh.cells[owned], profile[:, : mesh.dim + 1], mesh.vertex_map
    if system.layers:  # the potential may jump across them
        parted = Lagrange(system, 1)
        corners, nodes = parted.dofs, parted.index_map
    count = nodes.size_local + nodes.num_ghosts
    k = np.broadcast_to(system.medium.k_mean[owned, None], corners.shape)
    sums = [np.bincount(corners.ravel(), v.ravel(), count) for v in (k * at_corners, k)]
    sums = sum_over_ranks(nodes, np.column_stack(sums).astype(float))[corners]
    squares = ((at_corners - sums[..., 0] / sums[..., 1]) ** 2).mean(axis=1)

    rows = np.flatnonzero(mesh.is_owned(system.slots))
    cells, h = system.cells[rows], system.transfers.at(rows)
    gaps = system.trace(profile)[rows] - load.potentials.at(rows) - solution.rises[rows, None]
    flows = load.outflows.at(rows) + h * gaps - system.normal_flux(solution.flux)[rows]
    flows /= (stiffness[cells] * system.heights[rows] / mesh.dim + h.max(axis=1))[:, None]
    gaps = np.where(system.is_held[rows, None], gaps, flows)
    outside = system.by_cell(gaps**2 @ system.elements.facet_rule.weights, rows)
    return np.sqrt(squares + outside[owned])


def _doubts(level: Level, step: Step, change: np.ndarray, before: Tabulated) -> Doubts:
    """Those of the cells that do not resolve their data, the storage and the start included."""
    system, mesh, S = step.instant.system, level.mesh, level.storage.weight
    doubts = Doubts.none(len(mesh.cells))
    if anywhere(mesh.comm, system.is_rough):
        energy = Energy(system, np.flatnonzero(system.is_rough[: mesh.num_owned]))
        doubts = energy.examine(Fields(without_storage(level, step)))[1]
        doubts = doubts.scaled(1.0 * system.is_rough)
    is_rough = S.is_rough & (S.rows < mesh.num_owned)
    rates = np.zeros((len(S.rows), change.shape[1]))
    rates[is_rough] = change[S.rows[is_rough]]
    system.doubt_source(doubts, S.rows, *S.unbalanced(rates))
    capacities = S.table.means[before.varying] / step.dt
    system.doubt_source(doubts, before.varying, *(capacities * m for m in before.missed[:2]))
    return doubts
