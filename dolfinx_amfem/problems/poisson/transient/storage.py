"""The storage S ∂u/∂t on one mesh.

Steps work with the *content*: the projection of S u on the potential's element, as a row for each
cell. It is never divided by S, which may be zero.
"""

import copy
from typing import Any

import numpy as np
from ufl import dx

from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.reference import basis, projection
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.tabulated import Missed, Tabulated
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.terms.base import Term
from dolfinx_amfem.problems.poisson.terms.weights import as_weight
from dolfinx_amfem.problems.poisson.weak_form import WeakForm


class Storage(Term):
    """S, read once for all the systems of a mesh. In a stage it acts as a reaction S × rate.

    Attributes:
        weight: S, pulled back.
    """

    name = "storage"

    def __init__(self, data: Any, sampler: Sampler, elements: Elements) -> None:
        super().__init__(data)
        mesh = sampler.mesh
        reading = sampler.in_cells(sampler.share_cells(self.name, data)[0], kind=Kind.DENSITY)
        self.weight = as_weight(mesh.comm, self.name, reading, mesh.geometry.near_cell, False)
        self._rate, self._weights = 0.0, elements.cell_rule.weights
        self._table = table = basis(elements.potential, elements.cell_rule.points)
        self._project = projection(table, self._weights)
        self._to_content = self._products(self._project)

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Where S > 0 the potential does not float, so the data need not balance."""
        self._other_anchors = system.anchors
        system.anchors = np.where(self.weight.table.means > 0, np.inf, system.anchors)

    def leave(self, system: System) -> None:
        """Take this term out of the system that it was last sampled for."""
        system.terms.remove(self)
        system.anchors = self._other_anchors

    def added_to(self, system: System, rate: float) -> System:
        """The system of a stage."""
        term = copy.copy(self)
        term._rate, S, stage = rate, self.weight.table, copy.copy(system)
        stage.terms, stage.uptake = [*system.terms, term], system.uptake + S * rate
        stage.anchors = system.anchors + rate * system.mesh.geometry.volumes * S.means
        return stage

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """∫S u v × rate."""
        masses = self._products(self._weights[:, None] * self._table)
        matrices = self._rate * system.mesh.geometry.volumes[:, None, None] * masses
        matrices = matrices.reshape(len(masses), self._table.shape[1] ** 2)
        blocks.on_potential = matrices + (0 if blocks.on_potential is None else blocks.on_potential)

    def add_weak_form(self, system: System, form: WeakForm) -> None:
        """The same, with the sign that keeps the form symmetric."""
        form.a -= form.known(self.name, self.weight.table * self._rate) * form.u * form.v * dx

    def content(self, potential: np.ndarray) -> np.ndarray:
        """That of a discrete potential."""
        return np.einsum("ci,cij->cj", potential, self._to_content)

    def content_of_values(self, values: np.ndarray) -> np.ndarray:
        """That of values at the points of the quadrature."""
        return (self.weight.table.at() * values) @ self._project

    def means(self, content: np.ndarray) -> np.ndarray:
        """The mean of a content in each cell."""
        return content @ (self._weights @ self._table)

    def as_source(self, content: np.ndarray) -> Tabulated:
        """A content, or its rate of change, as a source."""
        rows = np.arange(len(content) if content.shape[1] > 1 else 0)
        nothing = Missed(*np.zeros((4, len(rows))))
        return Tabulated(self.means(content), rows, content[rows] @ self._table.T, nothing)

    def _products(self, tests: np.ndarray) -> np.ndarray:
        """For each cell, the sums over the points of S φ_i times column j of `tests`."""
        size = tests.shape[1]
        products = np.einsum("qi,qj->qij", self._table, tests).reshape(len(tests), size**2)
        return self.weight.table.times(products).reshape(-1, size, size)
