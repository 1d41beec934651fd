"""A problem's data on one mesh, as the solvers and estimators take it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_amfem.fem.reference import Quadrature, quadrature
from dolfinx_amfem.mesh.ordered import OrderedMesh

from .problem import Elements


class OnFacets(NamedTuple):
    """Boundary data: a row of values at the facet's quadrature points for each slot."""

    slots: np.ndarray
    values: np.ndarray

    def filled(self, values: np.ndarray | float) -> "OnFacets":
        """Other values on the same slots: one for all, or one for each."""
        return OnFacets(self.slots, np.zeros(self.values.shape) + np.reshape(values, (-1, 1)))


class Unseen(NamedTuple):
    """What the samples of a datum miss, on the few cells or slots where they miss anything.

    Attributes:
        entities: The cells or slots.
        rest: The root mean square of the difference.
        doubt: How large its mean may be.
    """

    entities: np.ndarray
    rest: np.ndarray
    doubt: np.ndarray


@dataclass(frozen=True)
class Samples:
    """Rows for the owned and ghost cells. Data that is constant on cells has one point.

    All potentials are counted from `level`, so that small differences of large ones keep their
    digits.

    Attributes:
        resistance: K⁻¹ as (cells, points, 1 or dim²).
        permeability: The mean of K as (cells, 1 or dim²).
        k_mean: The geometric mean of its eigenvalues.
        k_min: A lower bound of the eigenvalues of K in each cell.
        k_max: An upper bound.
        source: f as (cells, points), with the point sources.
        dirichlet: g_D. It covers the facets with a total flow too, where the solver fills it in.
        robin: h, which is positive.
        outside: u_out on the same slots.
        reaction: c as (cells, points), if any.
        body_force: b as (cells, points, dim), if any.
        total_flows: The outflow through each part of the boundary whose potential is unknown.
        parts: For each Dirichlet slot the number of that part, or -1.
        terms: The optional terms that the problem has.
        dirichlet_nodes: g_D at the nodes of `Elements.boundary_nodes`, if it varies on facets.
        jump: Where g_D was found to jump within a facet, if anywhere.
        unseen: By the name of the datum. Under "permeability", `rest` is how many times smaller
            than `k_ceiling` it may be, less one. Under "curved", `doubt` is the mean distance from
            the true boundary.
        k_ceiling: An upper bound of K on each cell of `unseen["permeability"]`.
        spacings: What the next level's search of each datum starts from; see fem/survey.py.
        floating: If nothing anchors the potential in some component: for each cell the number of
            its component among those, or -1.
    """

    elements: Elements
    resistance: np.ndarray
    permeability: np.ndarray
    k_mean: np.ndarray
    k_min: np.ndarray
    k_max: np.ndarray
    source: np.ndarray
    dirichlet: OnFacets
    neumann: OnFacets
    robin: OnFacets
    outside: OnFacets
    reaction: np.ndarray | None
    body_force: np.ndarray | None
    total_flows: np.ndarray
    parts: np.ndarray
    terms: frozenset[str]
    level: float = 0.0
    dirichlet_nodes: np.ndarray | None = None
    jump: str | None = None
    unseen: Mapping[str, Unseen] = field(default_factory=dict)
    k_ceiling: np.ndarray | None = None
    spacings: Mapping[str, np.ndarray] = field(default_factory=dict)
    floating: np.ndarray | None = None

    @property
    def cell_rule(self) -> Quadrature:
        """The quadrature of data that varies within cells."""
        return quadrature(self.elements.dim, self.elements.data_degree)

    @property
    def facet_rule(self) -> Quadrature:
        """The quadrature of boundary data."""
        return quadrature(self.elements.dim - 1, self.elements.data_degree)

    def in_cells(self, mesh: OrderedMesh, values: np.ndarray) -> np.ndarray:
        """The integral over each owned cell of values at one point or at the rule's."""
        values = values[: mesh.num_owned]
        means = values[:, 0] if values.shape[1] == 1 else values @ self.cell_rule.weights
        return mesh.volumes[: mesh.num_owned] * means

    def on_facets(self, mesh: OrderedMesh, data: OnFacets) -> np.ndarray:
        """The integral over each slot; zero for those of ghost cells."""
        areas = mesh.facet_geometry(data.slots)[0] * mesh.is_owned(data.slots)
        return areas * (data.values @ self.facet_rule.weights)

    def require_known(self, known: Collection[str], user: str) -> None:
        """Each solver and estimator names the terms it treats, so that none ignores a new one."""
        if unknown := sorted(self.terms.difference(known)):
            raise NotImplementedError(f"{user} does not treat {' and '.join(unknown)}.")

    def with_potentials_raised(self, rises: np.ndarray) -> Self:
        """With a constant added to the Dirichlet data on each slot."""
        slots, values = self.dirichlet
        nodes = None if self.dirichlet_nodes is None else self.dirichlet_nodes + rises[:, None]
        return replace(
            self, dirichlet=OnFacets(slots, values + rises[:, None]), dirichlet_nodes=nodes
        )

    def unloaded(self) -> Self:
        """The same operator with nothing to drive a flow."""
        of_operator = ("permeability", "reaction", "robin", "curved")
        return replace(
            self,
            source=np.zeros((len(self.source), 1)),
            dirichlet=self.dirichlet.filled(0.0),
            neumann=self.neumann.filled(0.0),
            outside=self.outside.filled(0.0),
            body_force=None,
            total_flows=np.zeros(len(self.total_flows)),
            level=0.0,
            dirichlet_nodes=None,
            jump=None,
            unseen={name: self.unseen[name] for name in of_operator if name in self.unseen},
        )


class Discrete(NamedTuple):
    """Data, and the coefficients on each owned and ghost cell of the solution for it."""

    samples: Samples
    flux: np.ndarray
    potential: np.ndarray
