"""The left-hand side of a problem on one mesh.

All terms write into this one general form:

    σ = −K (∇u − force),    div σ + uptake u = source       in the cells,
    u = potentials + rise                                   on the boundary facets that are held,
    σ·n = transfers (u − potentials) + outflows             on the other boundary facets.

The rise is zero, or on a numbered *part* of the boundary one unknown, for which ∫σ·n = ∫outflows
there. Interior facets may be *layers*, as layers.py has them. The names on the right belong to a
`Load`. All of it lives on the straight mesh: the data of a bent domain or of a body of revolution
is pulled back to that, as fem/pullback.py says.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.fem.pullback import Kind, Pullback
from dolfinx_amfem.fem.reference import basis, element, on_facet
from dolfinx_amfem.fem.sampler import Memory, Sampler
from dolfinx_amfem.fem.tabulated import Rows, Tabulated
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.mesh.state import State

from .elements import Elements
from .layers import Layers
from .load import Discrete, Doubts, Load
from .medium import Medium
from .traces import outflows_of, traces

# Where a film conducts this many times better than its cell, the bounds fix s on it.
_STIFF = 1e3


@dataclass(eq=False)
class System:
    """Rows cover the owned and ghost cells, or the slots of `geometry.boundary`.

    It holds the mesh through `domain` alone, so that a solution can be shelved.

    Attributes:
        terms: The `Term`s, each of which keeps what it needs of its own samples.
        is_axisymmetric: Whether the mesh is the section of a body of revolution.
        medium: K.
        uptake: The sum of all coefficients of u in the balance.
        least_uptake: A lower bound of it in each cell.
        transfers: h.
        is_held: Whether the potential of a boundary facet is given, but for a rise.
        parts: The part of each boundary facet, or -1.
        num_parts: How many parts there are on all ranks.
        anchors: The conductance from each cell to a given potential; infinite beside a held one.
        floating: If some component has no anchor: for each cell its number among those, or -1.
        layers: The interior facets that have a potential of their own, if any rank has one.
        is_rough: The cells in which the data has features that the mesh does not resolve.
        memory: What the sampler hands on to the next level.
        assumptions: What a bound takes on trust.
        polygons: The same of surfaces that may stand for curves, once a bound has asked for it.
        warnings: What looks like a mistake in the data. Each is shown once in a run.
    """

    domain: Domain
    elements: Elements
    terms: list[Any]
    is_axisymmetric: bool = False
    medium: Medium = field(init=False)
    num_parts: int = 0
    floating: np.ndarray | None = None
    layers: Layers | None = None
    memory: Memory = field(default_factory=Memory)
    assumptions: list[str] = field(default_factory=list)
    polygons: list[str] | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        cells, facets = len(self.mesh.cells), len(self.slots)
        self.uptake, self.transfers = self.in_cells(0.0), self.on_boundary(0.0)
        self.least_uptake, self.anchors = np.zeros(cells), np.zeros(cells)
        self.is_held, self.parts = np.zeros(facets, bool), np.full(facets, -1)
        self.is_rough = np.zeros(cells, bool)

    @property
    def state(self) -> State:
        """The mesh with its tags and its past."""
        return state_of(self.domain)

    @property
    def mesh(self) -> OrderedMesh:
        """The mesh."""
        return self.state.mesh

    @property
    def pullback(self) -> Pullback:
        """What takes true data to that mesh."""
        return Pullback(self.state, self.is_axisymmetric)

    def sampler(self, memory: Memory | None = None) -> Sampler:
        """A reader of data for this system, which carries on the search of a `memory`."""
        return Sampler(self.domain, self.elements.data_degree, memory, True, self.is_axisymmetric)

    @cached_property
    def measure(self) -> Tabulated:
        """The true volume for a unit of the cells' own. Collective."""
        if not self.pullback:
            return self.in_cells(np.ones(len(self.mesh.cells)))
        one = "", 1.0, np.arange(len(self.mesh.cells))
        return self.sampler().in_cells([one], kind=Kind.DENSITY).table

    @cached_property
    def surface(self) -> Tabulated:
        """The true area for a unit of the boundary facets' own. Collective."""
        if not self.pullback:
            return self.on_boundary(1.0)
        return self.sampler().on_boundary([("", 1.0, self.slots)], kind=Kind.DENSITY).table

    @property
    def slots(self) -> np.ndarray:
        """The slot of each boundary facet."""
        return self.mesh.geometry.boundary

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell of each boundary facet."""
        return self.slots // (self.mesh.dim + 1)

    @cached_property
    def areas(self) -> np.ndarray:
        """The measure of each boundary facet."""
        return self.mesh.geometry.areas(self.slots)

    @cached_property
    def owned_areas(self) -> np.ndarray:
        """The same, but zero on ghost cells."""
        return self.areas * self.mesh.is_owned(self.slots)

    @cached_property
    def heights(self) -> np.ndarray:
        """The height of the cell above each boundary facet."""
        return self.mesh.dim * self.mesh.geometry.volumes[self.cells] / self.areas

    @property
    def is_given(self) -> np.ndarray:
        """The held facets that have no unknown rise."""
        return self.is_held & (self.parts < 0)

    @property
    def is_open(self) -> np.ndarray:
        """The facets with h > 0."""
        return self.transfers.means > 0

    @property
    def is_stiff(self) -> np.ndarray:
        """The facets with so large an h that they are all but held."""
        return self.transfers.means * self.heights > _STIFF * self.medium.k_size[self.cells]

    def in_cells(self, means: np.ndarray | float) -> Tabulated:
        """A scalar that is constant in each cell."""
        rows = np.zeros(len(self.mesh.cells)) if np.ndim(means) == 0 and not means else means
        return Tabulated.constant(np.asarray(rows), len(self.elements.cell_rule.weights))

    def on_boundary(self, means: np.ndarray | float) -> Tabulated:
        """A scalar that is constant on each boundary facet."""
        rows = np.zeros(len(self.slots)) + means
        return Tabulated.constant(rows, len(self.elements.facet_rule.weights))

    def load(self, **given: Tabulated) -> Load:
        """A load that is zero but for the given `source`, `potentials` or `outflows`."""
        zero = self.on_boundary(0.0)
        parts = {"source": self.in_cells(0.0), "potentials": zero, "outflows": zero} | given
        return Load(doubts=Doubts.none(len(self.mesh.cells)), **parts)  # type: ignore[arg-type]

    def by_cell(self, values: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        """For each cell the sum of the values of its boundary facets, given for all or some."""
        return self.mesh.by_cell(self.slots[rows], values)

    def by_part(self, densities: np.ndarray | float) -> np.ndarray:
        """The integral over each part, from the means on the boundary facets. Collective."""
        sums = np.bincount(self.parts + 1, self.owned_areas * densities, self.num_parts + 1)
        return total(self.mesh.comm, sums[1:].astype(float)) if self.num_parts else sums[1:]

    def inflows(self, load: Load) -> np.ndarray:
        """What the source and the given outflows bring into each owned cell."""
        leaving = self.areas * load.outflows.means * ~self.is_given
        leaving = self.by_cell(leaving + self.spills(load, None))
        return (self.mesh.geometry.volumes * load.source.means - leaving)[: self.mesh.num_owned]

    def spills(self, load: Load | None, along: np.ndarray | None) -> np.ndarray:
        """What leaves the layers at each owned boundary facet. Collective, if `along` is given.

        Args:
            load: For what is given to leave; None for nothing.
            along: The flow along the layers, for what leaves at held facets; None for nothing.
        """
        flows, layers = np.zeros(len(self.slots)), self.layers
        if layers and (ridges := layers.ridges):
            if load and load.spills is not None:
                np.add.at(flows, ridges.rows, load.spills)
            if along is not None:
                sums = ridges.block(self.mesh.comm, ridges.of_slots, layers.outflows(along)[..., 0])
                sums = ridges.read(self.mesh.comm, ridges.of_rim, sums)
                np.add.at(flows, ridges.rows, ridges.shares * sums)
        return flows

    def normal_flux(self, flux: np.ndarray) -> np.ndarray:
        """σ·n on each boundary facet, at the points of the quadrature."""
        coefficients = outflows_of(self.mesh, self.elements, self.slots, flux)
        return coefficients @ traces(self.elements).values.T / self.areas[:, None]

    def drops(self, solution: Discrete) -> np.ndarray:
        """U − u_out as the flux implies it, at those points of the open facets; elsewhere zero."""
        rows, on_facet = np.flatnonzero(self.is_open), traces(self.elements)
        drops = np.zeros((len(self.slots), len(on_facet.values)))
        if len(rows):
            given = solution.load.outflows.at(rows) @ on_facet.coefficients @ on_facet.values.T
            drops[rows] = (self.normal_flux(solution.flux)[rows] - given) / self.transfers.at(rows)
        return drops

    def trace(self, s: np.ndarray) -> np.ndarray:
        """A polynomial of the owned cells at those points of the boundary; zero on ghost cells."""
        dim, points = self.mesh.dim, self.elements.facet_rule.points
        values, broken = np.zeros((len(self.slots), len(points))), lagrange_of(dim, s.shape[1])
        for facet in range(dim + 1):
            rows = (self.slots % (dim + 1) == facet) & self.mesh.is_owned(self.slots)
            values[rows] = s[self.cells[rows]] @ facet_basis(broken, points, facet).T
        return values

    def doubted(self, load: Load) -> Load:
        """A new load, with the doubts for what the samples of its source and outflows miss."""
        f, q, doubts = load.source, load.outflows, load.doubts.scaled(1.0)
        self.doubt_source(doubts, f.varying, f.missed.mean, f.missed.rest)
        self.doubt_flows(doubts, q.varying, q.missed.mean, q.missed.rest)
        return replace(load, doubts=doubts)

    def doubt_source(self, doubts: Doubts, cells: np.ndarray, mean: Any, rest: Any) -> None:
        """Note a source that may be missing in some cells, which may repeat.

        Args:
            doubts: Where to note it.
            cells: The cells.
            mean: How large its mean may be.
            rest: How large its root mean square may be, less that mean.
        """
        volumes = self.mesh.geometry.volumes[cells]
        np.add.at(doubts.inflow, cells, volumes * mean)
        np.add.at(doubts.rest, cells, np.sqrt(volumes) * rest)

    def doubt_flows(self, doubts: Doubts, rows: np.ndarray, mean: Any, rest: Any) -> None:
        """The same for a flux through some boundary facets."""
        self.doubt_slots(doubts, self.slots[rows], mean, rest)

    def doubt_slots(self, doubts: Doubts, slots: np.ndarray, mean: Any, rest: Any) -> None:
        """The same for a flux q through the facets in any slots.

        With v̄ the mean of v in the cell T, ∫q v = v̄ ∫q + ∫q (v − v̄). By the trace identity and
        Poincaré's inequality, ‖v − v̄‖² on the facet F is at most |F|/|T| (1 + 2π/dim) (h/π)² ‖∇v‖².
        So the last integral acts as a source of norm √(|F|/|T| (1 + 2π/dim)) ‖q‖ does.
        """
        mesh = self.mesh
        areas, volumes = mesh.geometry.areas(slots), mesh.geometry.volumes[slots // (mesh.dim + 1)]
        doubts.inflow += mesh.by_cell(slots, areas * mean)
        factor = math.sqrt(1 + 2 * math.pi / mesh.dim)
        doubts.crossing += mesh.by_cell(slots, factor * areas * (mean + rest) / np.sqrt(volumes))


def lagrange_of(dim: int, size: int) -> Any:
    """The DG element that has so many functions."""
    return element("DG", dim, next(p for p in range(size) if math.comb(p + dim, dim) == size))


def facet_basis(broken: Any, points: np.ndarray, facet: int) -> np.ndarray:
    """A Lagrange basis at points of a facet, with exact zeros for the functions that vanish there.

    Rounding in their place would count for much under a huge h.
    """
    table = basis(broken, on_facet(points, facet))
    return table * (np.abs(table).max(axis=0) > 1e-11)
