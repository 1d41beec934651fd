"""A guaranteed bracket of a goal, from the hypercircles of the problem and of its dual.

A goal is a `Load`, marked here by a star. It measures

    J = ∫ source* u − ∮ outflows* u + ∮ potentials* σ·n − ∫ force*·σ.

Let s and t be conforming potentials of the two problems, with the errors e and e*, and use the
terms of energy.py. Testing the problem with t and its dual with e gives

    J = J₀ + (W Be, Be*),   J₀ = ∫ source t + ∫ source* s − ∮ outflows (t − potentials*)
                                 − ∮ outflows* s − (W S, S*),

where Be are the fields of e. If both solutions are in balance, Be = P D, with P an orthogonal
projection. Since 2P − 1 keeps lengths, the last term is (W D, D*)/2, give or take ‖D‖ ‖D*‖/2.
"""

from dataclasses import astuple, dataclass
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.core.matrices import largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.problems.poisson.estimators.hypercircle import Hypercircle, Hypercircles
from dolfinx_amfem.problems.poisson.system import System, lagrange_of

from .rim import tested_on_rim

# The rounding of a sum of products, for each coefficient of the potential that enters it.
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Bracket:
    """A number with bounds, or a matrix with bounds for each entry.

    Attributes:
        value: The middle of the bracket, and the best value.
        lower: The true value is at least this, ...
        upper: ... and at most this.
    """

    value: Any
    lower: Any
    upper: Any

    def __repr__(self) -> str:
        half = np.max(self.upper - self.lower) / 2
        if np.ndim(self.value):
            return f"<{np.array2string(self.value, prefix='goal = <')} ± {half:.2e} at most>"
        return f"<{self.value:.12g} ± {half:.2e}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bracket) and np.array_equal(astuple(self), astuple(other))


class Offset(NamedTuple):
    """A known term of a goal.

    Attributes:
        value: The term.
        rounding: Its rounding.
        doubts: By owned cell, how far else it may be off.
    """

    value: float = 0.0
    rounding: float = 0.0
    doubts: np.ndarray | None = None


class Enclosure(NamedTuple):
    """A bracket, and where its width comes from.

    Attributes:
        shares: Each owned cell's share of half the width.
        rounding: The part of that half which no refinement lessens.
        size: The size of the terms whose sum the goal is.
    """

    bracket: Bracket
    shares: np.ndarray
    rounding: float
    size: float

    @property
    def half(self) -> float:
        """Half the width."""
        return (self.bracket.upper - self.bracket.lower) / 2

    @property
    def is_nil(self) -> bool:
        """Whether the value and the width are both no more than rounding."""
        return max(abs(self.bracket.value), self.half) <= 4 * self.rounding

    def shifted(self, comm: MPI.Intracomm, offset: Offset) -> Self:
        """The enclosure of the number plus an offset. Collective."""
        if not (offset.value or offset.rounding) and offset.doubts is None:
            return self
        doubts = np.zeros(len(self.shares)) if offset.doubts is None else offset.doubts
        value = float(self.bracket.value + offset.value)
        rounding = float(offset.rounding + 4 * np.spacing(abs(value)))
        half = float(self.half + rounding + comm.allreduce(doubts.sum()))
        bracket = Bracket(value, value - half, value + half)
        return type(self)(bracket, self.shares + doubts, self.rounding + rounding, self.size)


class Side:
    """A solution with its bounds, and what it has on the boundary and in the owned cells."""

    def __init__(self, system: System, circle: Hypercircle) -> None:
        solution, s, is_pinned, _ = circle.fields
        assert solution is not None and s is not None and is_pinned is not None
        self.circle, self.solution, self.load, self.s = circle, solution, solution.load, s
        self.potentials, self.outflows = self.load.potentials.at(), self.load.outflows.at()
        self.flows, trace = system.normal_flux(solution.flux), system.trace(s)
        # The potential of the proof is s plus the lifting, and so has the held values.
        is_held = (system.is_held | is_pinned)[:, None]
        self.trace = np.where(is_held, self.potentials + solution.rises[:, None], trace)
        self.lifting = self.trace - trace
        self.heights = np.abs(s).max(axis=1)
        self.heights += system.by_cell(np.abs(self.potentials).max(axis=1))[: len(s)]
        self.spills = system.spills(self.load, solution.along)
        self.norms = np.sqrt(circle.squares[0])


def enclose(
    circles: Hypercircles,
    primal: Side,
    dual: Side,
    products: np.ndarray | None = None,
    limits: tuple[float, float] = (0, np.inf),
) -> Enclosure:
    """Bracket what a dual load measures, with potentials counted from the datum. Collective.

    Args:
        circles: What made the two circles.
        primal: The side of the problem.
        dual: That of the dual problem.
        products: Their `Energy.products`, if they are known.
        limits: The least and the most to allow for the two defects, if another bound is known.
    """
    system, comm = circles.system, circles.system.mesh.comm
    first, second = primal.circle, dual.circle
    if products is None:
        products = circles.energy.products(first.fields, second.fields)
    weights = system.owned_areas[:, None] * system.elements.facet_rule.weights
    terms = [*_tested(system, primal, dual), *_tested(system, dual, primal)]
    terms += [weights * primal.outflows * dual.potentials, -products[1], products[2] / 2]
    sums = [sum(map(np.sum, terms)), sum(np.abs(term).sum() for term in terms)]
    value, size = map(float, total(comm, sums))

    roundings = _shares_of_rounding(system, primal, dual)
    shares = roundings + _shares_of_the_error(system, first, second, limits)
    shares += _shares_of_doubts(system, primal, dual) + _shares_of_doubts(system, dual, primal)
    shares += np.sqrt(first.doubts.pairing * second.doubts.pairing)[: len(shares)]
    of_sums = _ROUNDING * primal.s.shape[1] * size + 4 * np.spacing(abs(value))
    sums = [shares.sum(), roundings.sum(), primal.norms @ dual.norms]
    half, rounding, flows = total(comm, sums) + of_sums * np.array([1, 1, 0])
    if not np.isfinite(value + half):
        raise ValueError("The bracket is not finite. Rescale the data or the mesh.")
    bracket = Bracket(value, float(value - half), float(value + half))
    return Enclosure(bracket, shares, float(rounding), float(size + flows))


def _tested(system: System, one: Side, other: Side) -> list[np.ndarray]:
    """The terms of J₀ in which the load of one problem meets the potential of the other.

    The other's lifting w changes J₀ by what the load gives for w, less (W S, Bw). With H in place
    of S that is ∮ w σ_h·n, by the balance of σ_h; `_shares_of_the_error` has the difference.
    """
    (points, weights), f, t = system.elements.cell_rule, one.load.source, other.s
    table = weights[:, None] * basis(lagrange_of(system.mesh.dim, t.shape[1]), points)
    means, count = f.means[: len(t)] * (t @ table.sum(axis=0)), np.searchsorted(f.varying, len(t))
    means[f.varying[:count]] = (f.values[:count] @ table * t[f.varying[:count]]).sum(axis=1)
    weights = system.owned_areas[:, None] * system.elements.facet_rule.weights
    return [
        system.mesh.geometry.volumes[: len(t)] * means,
        -weights * one.outflows * other.trace,
        weights * one.flows * other.lifting,
        *tested_on_rim(system, one.circle.fields, other.circle.fields),
    ]


def _shares_of_the_error(
    system: System, first: Hypercircle, second: Hypercircle, limits: tuple[float, float]
) -> np.ndarray:
    """The product of the two errors, shared out by the sum of their relative indicators.

    With the gaps γ it is γγ*/2. A shift w of S changes J₀ + (W D, D*)/2 by (W w, H* − D*/2), whose
    last part is at most ‖w‖γ*/2. A defect δ adds a field of that norm to Be, so δγ* + γδ* + δδ*.
    """
    parts = [part for c in (first, second) for part in (c.gaps, c.shifts**2, c.defects)]
    sums = total(system.mesh.comm, [part.sum() for part in parts])
    gap, shift, defect, dual_gap, dual_shift, dual_defect = np.sqrt(sums)
    half = (gap * dual_gap + shift * dual_gap + gap * dual_shift) / 2
    of_defects = defect * (dual_gap + dual_shift) + (gap + shift + defect) * dual_defect
    half += np.clip(of_defects, *limits)
    shares = np.zeros(len(first.gaps))
    for circle, size in ((first, gap**2 + defect**2), (second, dual_gap**2 + dual_defect**2)):
        shares += half / 2 * (circle.gaps + circle.defects) / (size or 1)
    return shares


def _shares_of_doubts(system: System, one: Side, other: Side) -> np.ndarray:
    """What the doubts of one problem do to J₀.

    A missing inflow is weighted with the other's potential, a source of mean zero with its distance
    from a constant, and a ripple not at all. A shift w of S leaves (W w, H*). A held potential also
    meets the outflows.
    """
    doubts, g, owned = one.circle.doubts, one.load.potentials, slice(len(one.s))
    shares = doubts.inflow[owned] * other.heights + doubts.drive[owned] * other.norms
    if (
        rest := ((doubts.rest + doubts.crossing) * np.sqrt(system.mesh.geometry.volumes))[owned]
    ).any():
        shares += rest * np.ptp(other.s, axis=1) / 2
    flows = (system.areas * other.load.outflows.largest())[g.varying]
    return shares + system.by_cell(flows * g.missed.mean, g.varying)[owned]


def _shares_of_rounding(system: System, primal: Side, dual: Side) -> np.ndarray:
    """What rounding does within the terms of a cell, where their parts cancel.

    S = ∇s − b has the rounding of both its parts. That of a gradient grows with the stretch of the
    cell, and that of K⁻¹ with its condition. Data has its own rounding, and that of the datum.
    """
    medium, geometry, owned = system.medium, system.mesh.geometry, slice(len(primal.s))
    epsilon, R = _ROUNDING * primal.s.shape[1], medium.resistance.means
    diagonal = slice(None, None, geometry.dim + 1)
    growth = geometry.stretch(R) + (medium.permeability.means * R)[:, diagonal].mean(axis=1) - 1
    sizes, shares = [], np.zeros(len(primal.s))
    for one, other in ((primal, dual), (dual, primal)):
        sizes.append(one.norms + np.sqrt(one.circle.squares[1]))
        if (b := one.load.force) is not None:
            k = largest_eigenvalue_bounds(medium.permeability.means) * geometry.volumes
            noise = np.linalg.norm(b.means, axis=1) + b.everywhere(b.missed.noise) / epsilon
            sizes[-1] += 2 * (np.sqrt(k) * noise)[owned]
        f, q, g = (
            epsilon * data.largest() + data.everywhere(data.missed.noise)
            for data in (one.load.source, one.load.outflows, one.load.potentials)
        )
        f += 4 * np.spacing(abs(one.load.datum)) * system.uptake.means
        g += epsilon * np.abs(one.trace).max(axis=1) * (system.is_held | system.is_open)
        shares += (geometry.volumes * f + system.by_cell(system.areas * q))[owned] * other.heights
        passing = (np.abs(other.flows) + np.abs(other.outflows)).max(axis=1)
        passing += np.abs(other.spills) / system.areas
        shares += system.by_cell(system.areas * g * passing)[owned]
    return shares + epsilon * growth[owned] * sizes[0] * sizes[1]
