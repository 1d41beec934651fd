"""Thin layers on interior facets: contact resistances, faults and fractures."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective
from dolfinx_amfem.fem.data import Datum, frozen, pieces
from dolfinx_amfem.fem.lattices import orthonormal, rule_tables
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.reference import Quadrature, on_facet, projection, quadrature
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.estimators.conforming import Potentials
from dolfinx_amfem.problems.poisson.estimators.indicators import Indicators
from dolfinx_amfem.problems.poisson.layer_energy import LayerEnergy, inverses
from dolfinx_amfem.problems.poisson.layers import Layers, edges_of, ridge_rule, true_frames
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.ridges import find_ridges
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import outflows_of, traces

from .base import Term, facet_moments
from .weights import as_weight, refuse_negative_numbers

# Below this share of the resistance of its cell, that of a layer is lost in the rounding of s.
_TIED = 1e-11
# A coefficient that falls below this share of its mean within a facet counts as reaching zero.
_VANISHING = 1e-6
# The rule for coefficients that vary is exact for those of this degree.
_EXTRA_DEGREE = 6
# Elsewhere the squared residual indicators are about so many times the squared error.
_OVERRATED = 10.0


@dataclass(frozen=True, eq=False)
class Sheet:
    """A layer too thin to mesh, on interior facets. For `MixedPoisson(sheets={tag: Sheet(...)})`.

    A layer of thickness a has the resistance a / K_across and the transmissivity a K_along.

    Attributes:
        resistance: R ≥ 0, any kind of data. A flux σ·n through the sheet lowers u by R σ·n.
        transmissivity: T ≥ 0, any kind of data. The flow along the sheet is −T (∇p − b), where p
            is the potential in it.
        junction: A number ρ ≥ 0. Where this sheet meets another, the flow q out of each branch
            needs the drop ρ q. The largest ρ of the sheets that meet there holds for all.
        neumann: For tags of the boundary, the flow out of the sheet's rim there: a number, for a
            unit of the rim's length. Otherwise a rim is closed, unless the potential is held.
    """

    resistance: Datum = 0.0
    transmissivity: Datum = 0.0
    junction: float = 0.0
    _: KW_ONLY
    neumann: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        for name in ("resistance", "transmissivity", "junction"):
            datum = frozen(name, getattr(self, name))
            if name == "junction" and not isinstance(datum, float):
                raise TypeError(f"junction must be a number, not {self.junction!r}.")
            if not (callable(datum) or isinstance(datum, float)):
                raise TypeError(
                    f"The {name} of a Sheet must be a number, a function of x, a Constant or a "
                    "Function. For values by tag, give each tag a Sheet of its own."
                )
            refuse_negative_numbers([(f"The {name} of a Sheet", datum)])
            object.__setattr__(self, name, datum)
        given = {} if self.neumann is None else self.neumann
        if not isinstance(given, Mapping) or not all(
            tag is not ... and isinstance(flow, Real) for tag, flow in given.items()
        ):
            raise TypeError("The neumann of a Sheet must be a dict of numbers by boundary tag.")
        object.__setattr__(self, "neumann", frozen("neumann", given))


class Sheets(Term):
    """For each tag a `Sheet`. Together they are the `Layers` of the system."""

    name, allows_jumps = "sheets", True

    @classmethod
    def checked(cls, given: Any) -> Any:
        """A `Sheet` has checked itself."""
        if given is None:
            return None
        if not isinstance(given, Mapping) or not all(
            tag is not ... and isinstance(sheet, Sheet) for tag, sheet in given.items()
        ):
            raise TypeError(
                "sheets must be a dict of Sheets by tag, such as {'glue': Sheet(resistance=1e-4)}."
            )
        frozen(cls.name, dict.fromkeys(given, 0.0))  # for the keys
        return MappingProxyType(dict(given))

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Pull R/2 and T/2 back to the reference facet of each slot."""
        mesh, elements, covered = system.mesh, system.elements, self._covered(sampler)
        slots = np.sort(np.concatenate([piece[2] for piece in covered]))
        R, T = (
            _Coefficient(sampler, system, _pieces(covered, name), slots, name)
            for name in ("resistance", "transmissivity")
        )
        forces = 0 if load.force is None else len(load.force.varying)
        varies = bool(system.pullback) or anywhere(mesh.comm, [R.varies, T.varies, forces])
        degree = 2 * elements.order + 2
        degree = max(degree + _EXTRA_DEGREE, 2 * _EXTRA_DEGREE + 4) if varies else degree
        rule, count = quadrature(mesh.dim - 1, degree), int(mesh.is_owned(slots).sum())

        edges, areas = true_frames(system.pullback, mesh, slots, rule.points)
        self._on_axis = on_axis = _touch_the_axis(system, slots)
        areas[on_axis] = (areas[on_axis] @ rule.weights)[:, None]
        r = R.at(rule.points) / 2 / areas
        C = (T.at(rule.points) / 2 * areas)[..., None, None] * inverses(
            edges.swapaxes(2, 3) @ edges
        )
        shares = np.maximum(R.shares, T.shares)
        if varies:
            shares += (1 + shares) * np.maximum(
                _inexact(r[..., None, None], rule), _inexact(C, rule)
            )
        shares += 4 * (1 + shares) * on_axis

        cells = slots // (mesh.dim + 1)
        heights = mesh.dim * mesh.geometry.volumes[cells] / mesh.geometry.areas(slots) ** 2
        is_tied = R.vanishes | (r.max(axis=1) * system.medium.k_size[cells] <= _TIED * heights)
        carries = (C[:, 0, 0, 0] > 0) & ~T.vanishes & ~on_axis
        of_owned = is_tied[:count], C[:count], carries[:count], shares[:count]
        system.layers = layers = Layers(elements, slots, count, degree, r, *of_owned)
        if anywhere(mesh.comm, layers.conducts):
            self._join(system, layers, covered)
        for label, sheet, own in covered:
            for side, flow in sheet.neumann.items():
                _add_rim_flow(system, load, f"{label}.neumann[{side!r}]", own, side, flow)

    def _join(self, system: System, layers: Layers, covered: list[Piece]) -> None:
        """Find the ridges, and the junctions among them."""
        comm, numbers = system.mesh.comm, np.zeros((layers.count, 3))
        layers.ridges = ridges = find_ridges(system, layers)
        for i, (_, sheet, own) in enumerate(covered):
            numbers[np.isin(layers.owned, own)] = i, len(covered) - i, sheet.junction
        most = ridges.block(comm, ridges.of_slots, numbers[:, None], np.maximum)
        last, first, rho = ridges.read(comm, ridges.of_slots, most).transpose(2, 0, 1)
        is_shared = last > len(covered) - first
        for label, sheet, own in covered:
            if sheet.junction and not anywhere(comm, is_shared[np.isin(layers.owned, own)]):
                system.warnings.append(
                    f"The junction of {label} has no effect, since it meets no other sheet. Give "
                    "the branches that it is to part tags of their own."
                )
        rho = rho * (is_shared & ~ridges.is_held & layers.conducts[:, None])
        # Each half of a branch has half its flow, and so twice the resistance.
        lengths = _lengths(system, layers.owned)
        ridges.junctions = 2 * rho[..., None] * inverses(lengths[..., None, None])[..., 0, 0]
        if system.pullback and system.mesh.dim == 3:
            rule, rows = ridge_rule(system.elements), ridges.junctions.shape[2]
            shares = _inexact(ridges.junctions.reshape(-1, rows, 1, 1), rule)
            layers.shares = np.maximum(layers.shares, shares.reshape(-1, 3).max(axis=1))

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """∫ R/2 σ·n τ·n in each slot. Nothing is divided by R."""
        layers = _layers(system)
        on_facet = traces(system.elements, layers.degree)
        films = np.einsum("fq,qi,qj->fij", layers.resistances, on_facet.moments, on_facet.values)
        blocks.on_slots.append((layers.slots, films))

    def energies(self, system: System, cells: np.ndarray | None, degree: int | None) -> list[Any]:
        """Those of layer_energy.py."""
        return [LayerEnergy(system, _layers(system), cells, degree)]

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """What the true coefficients and the true force may do.

        In ‖D‖² = ‖H‖² − 2(W H, S) + ‖S‖² the middle term is free of W. If the others are off by the
        share ε, then ‖D‖² grows by at most ε (‖H‖² + ‖S‖²), and a bracket, which has the halves of
        (H, H*) and (S, S*), moves accordingly.

        At the axis the true 1/r is m ≤ 2 times ours and vanishes, so σ_h·n has no finite energy.
        The bound takes m σ_h·n there, which leaves up to |σ_h·n| unbalanced. ‖S‖² and ‖D‖² change
        by the factor m, and since ‖D‖² ≤ 2 (‖H‖² + ‖S‖²), ε = 4 covers that.
        """
        assert fields.solution is not None
        mesh, layers, load = system.mesh, _layers(system), fields.solution.load
        if squares is not None:
            shares = np.zeros(len(mesh.cells))
            np.maximum.at(shares, layers.cells, layers.shares)
            doubts.excess += shares * (squares[0] + squares[1])
            doubts.pairing += shares * (squares[0] + squares[1]) / 2
        slots = layers.slots[self._on_axis]
        flows = outflows_of(mesh, system.elements, slots, fields.solution.flux)
        flows = np.abs(flows @ traces(system.elements).values.T).max(axis=1)
        system.doubt_slots(doubts, slots, *[flows / mesh.geometry.areas(slots)] * 2)
        if (ridges := layers.ridges) is None:
            return
        sizes = np.einsum("sqaa->sq", layers.conductivities).max(axis=1) * (1 + layers.shares)
        squared = np.zeros(layers.count)
        if (b := load.force) is not None:
            missed = b.everywhere(b.missed.rest + b.missed.noise)[layers.cells]
            missed += 1e-14 * np.linalg.norm(b.means[layers.cells], axis=1)
            squared += missed**2 * (edges_of(mesh, layers.owned) ** 2).sum(axis=(1, 2))
        if (
            mesh.dim == 3
        ):  # as in `doubt_potentials`; in 2D the rim is a node, and nothing is missed
            g = load.potentials
            missed = g.everywhere(4 * g.missed.rest * (g.missed.rest + g.missed.slope))
            missed = missed[ridges.rows] * (ridges.shares > 0)
            missed = ridges.block(mesh.comm, ridges.of_rim, missed, np.maximum)
            squared += 4 * ridges.read(mesh.comm, ridges.of_slots, missed).sum(axis=1)
        doubts.drive += mesh.by_cell(layers.owned, np.sqrt(2 * sizes * squared))

    def add_indicators(self, system: System, indicators: Indicators) -> None:
        """In place of the jumps across a sheet, its cells have their distance from a potential.

        That measures the same, and needs no weights for the many ratios of R, T, K and h.
        """
        energy, cells = Energy(system), np.unique(_layers(system).cells)
        with ExitStack() as stack:
            fields = Potentials(stack, system, energy, False).fit(indicators.solution)
        squares, doubts = energy.examine(fields)
        indicators.jumps[cells] += _OVERRATED * squares[2, cells]
        indicators.oscillation[cells] += doubts.excess[cells]

    def squared_norm(self, system: System, solution: Discrete) -> float:
        """∫ R/2 (σ·n)² on both sides, ∫ |q|²/T and ρ (q·ν)²."""
        fields, results = Fields(solution), np.zeros((3, system.mesh.num_owned))
        LayerEnergy(system, _layers(system), None, None).add_products(fields, fields, results)
        return results[0].sum()

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """The values, their facets, and which sheet each belongs to where that matters."""
        covered, entries = self._covered(sampler), {}
        for name in ("resistance", "transmissivity", "junction"):
            entries[f"{name} of the sheets"] = facet_moments(sampler, _pieces(covered, name))
        rims = [
            f"{label}: {sheet.junction}, {sorted(sheet.neumann.items(), key=str)}"
            for label, sheet, _ in covered
            if sheet.junction or sheet.neumann
        ]
        return entries | {"rims of the sheets": "; ".join(sorted(rims))}

    def _covered(self, sampler: Sampler) -> list[Piece]:
        covered: list[Piece] = []
        mesh, taken_by = sampler.mesh, np.full(sampler.mesh.cells.size, -1)
        with collective(mesh.comm):
            for i, (tag, label, sheet) in enumerate(pieces(self.name, self.data)):
                slots = np.flatnonzero(sampler.state.facet_tags.select(tag))
                if (outer := np.intersect1d(slots, mesh.geometry.boundary)).size:
                    raise ValueError(
                        f"{label} lies on the boundary or on a cut, as at "
                        f"{mesh.geometry.near_facet(outer[0])}. A sheet needs interior facets, so "
                        "do not cut along it. For a resistance on the boundary, use robin."
                    )
                if (twice := slots[taken_by[slots] >= 0]).size:
                    raise ValueError(
                        f"The facet at {mesh.geometry.near_facet(twice[0])} has two sheets, "
                        f"{covered[taken_by[twice[0]]][0]} and {label}. Use tags that do not "
                        "overlap."
                    )
                taken_by[slots] = i
                covered.append((label, sheet, slots))
        return covered


class _Coefficient:
    """R or T on some slots: the polynomial that its samples give, or a constant where none fits.

    Attributes:
        varies: Whether it varies within any of these slots.
        vanishes: Whether it reaches zero within a slot. Then the field that it would divide has to
            be zero there: the jump for R, and the flow for T.
        shares: By what share it, and unless it vanishes its inverse, may be off in each slot.
    """

    def __init__(
        self, sampler: Sampler, system: System, covered: list[Piece], slots: np.ndarray, name: str
    ) -> None:
        def near(row: int) -> str:
            return system.mesh.geometry.near_facet(slots[row])

        reading = sampler.on_slots(covered, slots)
        W = as_weight(system.mesh.comm, f"The {name} of a sheet", reading, near, True)
        self._table, self._degree, self.varies = W.table, system.elements.data_degree, len(W.rows)
        means, least = W.table.means[W.rows], W.least[W.rows]
        self.vanishes, self.shares = np.zeros(len(slots), bool), np.zeros(len(slots))
        self.vanishes[W.rows] = vanishes = least <= _VANISHING * means
        floor = np.where(vanishes, means, least)
        self.shares[W.rows] = W.most / np.where(floor > 0, floor, np.inf)
        system.is_rough[slots[W.rows[W.is_rough]] // (system.mesh.dim + 1)] = True

    def at(self, points: np.ndarray) -> np.ndarray:
        """Its values at points of the reference facet."""
        table, dim = self._table, points.shape[1]
        values = table.means[:, None].repeat(len(points), axis=1)
        fit = rule_tables(dim, self._degree)[0] @ orthonormal(dim, self._degree // 2, points).T
        values[table.varying] = table.values @ fit
        return values


def _layers(system: System) -> Layers:
    assert system.layers is not None
    return system.layers


def _pieces(covered: list[Piece], name: str) -> list[Piece]:
    return [(f"{label}.{name}", getattr(sheet, name), slots) for label, sheet, slots in covered]


def _inexact(W: np.ndarray, rule: Quadrature) -> np.ndarray:
    """By slot, the share by which a rule may miss an energy with these weights or their inverses.

    It is exact for a polynomial weight, so the integral and the sum each differ from that by the
    distance of W from the polynomial. That is measured at the rule's points, and doubled.
    """
    table = orthonormal(rule.points.shape[1], _EXTRA_DEGREE, rule.points)
    rest, pair, shares = (
        np.eye(len(table)) - projection(table, rule.weights) @ table.T,
        (W, inverses(W)),
        [],
    )
    for one, other in (pair, pair[::-1]):
        relative = np.einsum("spab,pq->sqab", one - one[:, :1], rest) @ other
        squares = np.einsum("sqab,sqba->sq", relative, relative)
        shares.append(np.sqrt(np.abs(squares).max(axis=1)))
    return 4 * np.maximum(*shares)


def _touch_the_axis(system: System, slots: np.ndarray) -> np.ndarray:
    if not system.is_axisymmetric:
        return np.zeros(len(slots), bool)
    radii = system.pullback.positions(slots, np.array([[0.0], [1.0]]))[..., 0]
    return radii.min(axis=1) <= 1e-9 * radii.max(axis=1)


def _lengths(system: System, slots: np.ndarray) -> np.ndarray:
    """The true measure of each ridge of some slots, as it would be from each point of its rule."""
    mesh, points, lengths = system.mesh, ridge_rule(system.elements).points, []
    for i in range(mesh.dim):
        at = on_facet(points, i)
        if mesh.dim == 2:
            radii = system.pullback.positions(slots, at)[..., 0].clip(0)
            lengths.append(2 * np.pi * radii if system.is_axisymmetric else np.ones(radii.shape))
            continue
        ends = np.delete(mesh.geometry.facet_corners(slots), i, axis=1)
        steps, DF = (ends[:, 1:] - ends[:, :1])[..., None], system.pullback.frames(slots, at)[1]
        steps = steps.repeat(len(at), axis=1) if DF is None else DF @ steps
        lengths.append(np.linalg.norm(steps[..., 0], axis=2))
    return np.stack(lengths, axis=1)


def _add_rim_flow(
    system: System, load: Load, label: str, slots: np.ndarray, tag: Any, flow: float
) -> None:
    """Let a flow leave where the sheet in some slots ends on the boundary with a tag."""
    comm, layers = system.mesh.comm, _layers(system)
    is_tagged = system.state.facet_tags.select(tag).ravel()[system.slots]
    if system.state.bend and system.mesh.dim == 3:
        raise ValueError(f"{label} is not supported on a bent domain in 3D. Use a well at the rim.")
    if ridges := layers.ridges:
        is_own = (np.isin(layers.owned, slots) & layers.carries)[:, None] & ~ridges.is_held
        lengths = _lengths(system, layers.owned)[..., 0] * is_own
        lengths = ridges.block(comm, ridges.of_slots, lengths, np.maximum)
        counts = ridges.block(comm, ridges.of_rim, 1.0 * is_tagged[ridges.rows])
        shares = ridges.read(comm, ridges.of_rim, lengths / counts.clip(1)) * is_tagged[ridges.rows]
        load.spills = flow * shares + (0.0 if load.spills is None else load.spills)
    if not (ridges and anywhere(comm, shares)):
        raise ValueError(
            f"{label} has no place: the sheet has no rim on that boundary with a transmissivity "
            "and a potential that is not held."
        )
