"""What drives a flow, what is unsure about it, and the solution for it."""

from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_amfem.fem.tabulated import Tabulated


@dataclass
class Doubts:
    """What the true data may do that its samples do not, by cell. Only owned cells count.

    `hypercircle.py` and `goals/bracket.py` turn these into wider bounds.

    Attributes:
        inflow: How much more or less may enter.
        rest: The L² norm of a source of mean zero that may be missing.
        crossing: The same for a flux through its boundary facets; see `System.doubt_flows`.
        ripple: The same for a source that is orthogonal to the polynomials of the potential s.
        drive: The energy norm by which the fields of a potential s may be off.
        excess: How much larger the squared distance between the solution and s may be.
        pairing: With that of a dual solution, √(pairing pairing*) bounds the error of their
            product in the cell.
    """

    inflow: np.ndarray
    rest: np.ndarray
    crossing: np.ndarray
    ripple: np.ndarray
    drive: np.ndarray
    excess: np.ndarray
    pairing: np.ndarray

    @classmethod
    def none(cls, cells: int) -> Self:
        """No doubts in so many cells."""
        return cls(*np.zeros((len(fields(cls)), cells)))

    def scaled(self, factor: float | np.ndarray) -> Self:
        """New doubts, for a solution that is so many times as large."""
        parts = self.inflow, self.rest, self.crossing, self.ripple, self.drive
        linear = (factor * part for part in parts)
        return type(self)(*linear, *(factor**2 * part for part in (self.excess, self.pairing)))


@dataclass
class Load:
    """The right-hand side of a `System`. The problem's data is one, and so is each goal.

    Boundary data has a row for each boundary facet. Potentials are counted from `datum`, so that
    small differences of large ones keep their digits.

    Attributes:
        source: f.
        potentials: u on held facets, and u_out on the others.
        outflows: What leaves through a facet that is not held, besides h (u − u_out). Of a part of
            the boundary with one unknown potential, only the integral counts.
        doubts: Those that do not depend on the solution.
        force: b, if any.
        nodes: The potentials at `Elements.boundary_nodes`, if they may vary within facets.
        spills: What leaves the layers at each pair of `Ridges.of_rim`, if anything is given to.
        datum: The potential that counts as zero.
        flaws: Why the true flux has infinite energy, as far as sampling has shown.
    """

    source: Tabulated
    potentials: Tabulated
    outflows: Tabulated
    doubts: Doubts
    force: Tabulated | None = None
    nodes: np.ndarray | None = None
    spills: np.ndarray | None = None
    datum: float = 0.0
    flaws: list[str] = field(default_factory=list)

    def raised(self, rises: np.ndarray) -> Self:
        """The load with a constant added to the potential of each boundary facet."""
        nodes = None if self.nodes is None else self.nodes + rises[:, None]
        return replace(self, potentials=self.potentials + rises, nodes=nodes)


class Discrete(NamedTuple):
    """A load, and the coefficients of its solution on each owned and ghost cell.

    Attributes:
        rises: For each boundary facet the unknown potential of its part, or zero.
        along: For each owned slot of the layers the coefficients of q, if they have ridges.
    """

    load: Load
    flux: np.ndarray
    potential: np.ndarray
    rises: np.ndarray
    along: np.ndarray | None = None


class Fields(NamedTuple):
    """A solution and a continuous potential s near it. Either may be absent, and then is zero.

    Attributes:
        solution: The solution.
        s: A row of Lagrange coefficients for each cell.
        is_pinned: The boundary facets on which s counts as equal to u_out.
        t: What goes with s on the layers, if there are any; see layer_energy.py.
    """

    solution: Discrete | None
    s: np.ndarray | None = None
    is_pinned: np.ndarray | None = None
    t: np.ndarray | None = None
