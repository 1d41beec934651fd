"""The flow through facets that part the domain, from the balance of the side that it enters.

With χ the indicator of that side, the flow is ∮ χ σ·n + ∫ χ (c u − f).
"""

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.mesh.components import label_components
from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.poisson.energy import find_doubts
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.terms.wells import Wells, wells_of

from .bracket import Offset


def downstream_of(system: System, tag: Tag, slots: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Whether each cell lies on the side that the flow enters. Collective.

    Args:
        system: The system.
        tag: That of the section.
        slots: Its interior facets, in the owned and ghost cells.
        signs: For each, 1 if the flow counts out of its cell, and else −1.
    """
    mesh, is_cut = system.mesh, np.zeros(len(system.mesh.geometry.facet_slots), bool)
    is_cut[mesh.geometry.cell_facets.ravel()[slots]] = True
    pieces = label_components(mesh, is_cut)
    sides = np.zeros((max(mesh.comm.allgather(pieces.max(initial=0))) + 1, 2))
    sides[pieces[slots // (mesh.dim + 1)], (signs < 0) * 1] = 1
    sides = total(mesh.comm, sides) > 0
    if sides.all(axis=1).any():
        raise ValueError(
            f"No bounds hold for the flow through {tag!r}, which does not part the domain into a "
            "side before it and one behind: a flux of finite energy may carry any flow past its "
            "rim. Let it end on closed boundary, with a direction that crosses it one way."
        )
    return sides[pieces, 1]


def balance_of(system: System, load: Load, is_taken: np.ndarray) -> tuple[Load, Offset]:
    """The load that measures ∫ c u over some cells, and −∫f there. Collective.

    Args:
        system: The system.
        load: The problem's load. Its source has lost what the reaction takes at the datum.
        is_taken: The cells.
    """
    mesh, f, c = system.mesh, load.source, system.uptake
    dual = system.load(source=c * is_taken)
    dual.doubts = _doubts_at_rest(system, system.load(), 1.0).scaled(is_taken)
    owned, volumes = slice(mesh.num_owned), mesh.geometry.volumes * is_taken
    noise = 1e-14 * f.largest() + f.everywhere(f.missed.noise)
    noise += 4 * np.spacing(abs(load.datum)) * c.means
    value, rounding = total(mesh.comm, [volumes[owned] @ x[owned] for x in (f.means, noise)])
    doubts = _doubts_at_rest(system, load, 0.0).inflow * is_taken
    if wells := wells_of(system):
        doubts += _doubts_of_wells(system, wells, is_taken)
    return dual, Offset(-float(value), float(rounding), doubts[owned])


def _doubts_at_rest(system: System, load: Load, potential: float) -> Doubts:
    """Those of a load, and of what the uptake takes at a constant potential."""
    count, elements = len(system.mesh.cells), system.elements
    rows = np.zeros((count, elements.flux.dim)), np.full((count, elements.potential.dim), potential)
    return find_doubts(system, Fields(Discrete(load, *rows, np.zeros(len(system.slots)))), {})


def _doubts_of_wells(system: System, wells: Wells, is_taken: np.ndarray) -> np.ndarray:
    """A well's rate is exact, but not how a section shares it out.

    If the volume V of its ball is off by at most δ in all, then each share is off by δ/(V − δ).
    """
    mesh, (balls, cells, moments, doubts) = system.mesh, wells.pairs
    rates = np.array([well.rate for well in wells.data])
    low, high = (system.measure.reduced(end)[cells] for end in (np.minimum, np.maximum))
    volumes = mesh.geometry.volumes[cells] * (cells < mesh.num_owned)
    inside = moments[:, 0] * volumes
    doubts = high * doubts * volumes + (high - low) * inside * (doubts > 0)
    parts = inside * low * is_taken[cells], inside * low * ~is_taken[cells], doubts
    taken, left, doubt = total(mesh.comm, [np.bincount(balls, x, len(rates)) * 1.0 for x in parts])
    factors = (
        np.abs(rates) * (taken * left > 0) / np.maximum(taken + left - doubt, doubt).clip(1e-300)
    )
    return np.bincount(cells, factors[balls] * doubts, len(mesh.cells))
