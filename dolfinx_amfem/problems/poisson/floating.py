"""Components where nothing anchors the potential: their data must balance, and it floats.

All functions are collective.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective, global_indices, total
from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.mesh.components import join_pieces

from .load import Discrete, Load
from .system import System


def connected_cells(system: System) -> np.ndarray:
    """The component of each cell. The one potential of a part joins all that the part touches."""
    components, is_part = system.state.components(), system.parts >= 0
    if system.num_parts == 0:
        return components
    count = _count(system, components)
    links = np.column_stack([components[system.cells], count + system.parts])[is_part]
    return join_pieces(system.mesh.comm, count + system.num_parts, links)[components]


def strongest(system: System, labels: np.ndarray, merits: np.ndarray) -> np.ndarray:
    """For each label from 0 up, the largest of the merits, which are not negative."""
    best = np.zeros(_count(system, labels))
    np.maximum.at(best, labels[merits > 0], merits[merits > 0])
    return total(system.mesh.comm, best, MPI.MAX)


def find_floating(system: System) -> np.ndarray | None:
    """The attribute `floating` of a system."""
    is_anchored = not anywhere(system.mesh.comm, ~system.is_given & ~system.is_open)
    if is_anchored and not system.mesh.periods:  # a periodic component may have no boundary
        return None
    components = connected_cells(system)
    if not (is_floating := strongest(system, components, system.anchors) == 0).any():
        return None
    return np.where(is_floating, np.cumsum(is_floating) - 1, -1)[components]


def checked_balance(system: System, load: Load, unsure: np.ndarray) -> Load:
    """Refuse a load that cannot balance, and remove what quadrature leaves of one that can.

    Args:
        system: A system with floating components.
        load: The load.
        unsure: For each cell, how much more or less may enter than the samples say.
    """
    mesh, excess, doubt = system.mesh, _sums(system, system.inflows(load)), _sums(system, unsure)
    sizes = mesh.geometry.volumes * load.source.largest()
    sizes += system.by_cell(system.areas * load.outflows.largest())
    share = 1e-9
    if bend := system.state.bend:  # data that balances on the true body, as far as the map is that
        surface, volume = total(
            mesh.comm, [system.owned_areas.sum(), mesh.geometry.volumes[: mesh.num_owned].sum()]
        )
        share += 10 * bend.error * surface / volume
    for component in np.flatnonzero(np.abs(excess) > doubt + share * _sums(system, sizes)):
        with collective(mesh.comm):
            if (inside := np.flatnonzero(system.floating == component)).size:
                raise ValueError(
                    "The data does not balance: the part of the domain around "
                    f"{mesh.geometry.near_cell(inside[0])} has no Dirichlet boundary, but its "
                    f"source exceeds its outflow by {excess[component]:.6g}. Make them equal, or "
                    "prescribe the potential on some of its boundary."
                )
    # The sink that restores the balance is itself a source that the true data lacks.
    sinks = np.minimum(np.abs(excess), doubt) / _sums(system, mesh.geometry.volumes)
    load.doubts.inflow += mesh.geometry.volumes * np.append(sinks, 0.0)[system.floating]
    return balanced(system, load)


def balanced(system: System, load: Load, sink: Tabulated | None = None) -> Load:
    """The load with a multiple of a sink, by default 1, that balances each floating component."""
    if system.floating is None:
        return load
    volumes = system.mesh.geometry.volumes
    sink = sink or system.in_cells(np.ones(len(volumes)))
    shifts = _sums(system, system.inflows(load)) / _sums(system, sink.means * volumes)
    return replace(load, source=load.source + sink * np.append(-shifts, 0.0)[system.floating])


def without_means(system: System, solution: Discrete) -> Discrete:
    """Give the potential the mean zero on each floating component."""
    if system.floating is None:
        return solution
    (points, weights), volumes = system.elements.cell_rule, system.mesh.geometry.volumes
    table = weights[:, None] * basis(system.elements.potential, points)
    means = (solution.potential * system.measure.times(table)).sum(axis=1)
    shifts = _sums(system, means * volumes) / _sums(system, system.measure.means * volumes)
    shifts = np.append(shifts + solution.load.datum, 0.0)[system.floating]
    rises = solution.rises - shifts[system.cells] * system.is_held
    return solution._replace(potential=solution.potential - shifts[:, None], rises=rises)


def components_of_parts(system: System) -> np.ndarray:
    """For each part of the boundary, its floating component or -1."""
    components, is_part = np.full(system.num_parts, -1), system.parts >= 0
    if system.floating is None or system.num_parts == 0:
        return components
    components[system.parts[is_part]] = system.floating[system.cells[is_part]]
    return total(system.mesh.comm, components, MPI.MAX)


def pinned_cells(system: System) -> np.ndarray:
    """Those of `most_permeable_cells` whose component has no facet that the solvers fix."""
    cells = most_permeable_cells(system)
    if system.floating is None:
        return cells
    return cells[~np.isin(system.floating[cells], components_of_parts(system))]


def most_permeable_cells(system: System) -> np.ndarray:
    """One cell of each floating component, as owned cell or ghost."""
    if system.floating is None:
        return np.empty(0, np.intp)
    cells = np.flatnonzero(system.floating >= 0)
    for merits in (system.medium.k_mean, global_indices(system.mesh.cell_map) + 1.0):
        labels = system.floating[cells]
        cells = cells[merits[cells] == strongest(system, labels, merits[cells])[labels]]
    return cells


def _sums(system: System, values: np.ndarray) -> np.ndarray:
    """By floating component, the sums of values over the owned cells."""
    assert system.floating is not None
    owned, count = slice(system.mesh.num_owned), _count(system, system.floating)
    sums = np.bincount(system.floating[owned] + 1, values[owned], count + 1)
    return total(system.mesh.comm, sums[1:].astype(float))


def _count(system: System, labels: np.ndarray) -> int:
    return system.mesh.comm.allreduce(int(labels.max(initial=0)), MPI.MAX) + 1
