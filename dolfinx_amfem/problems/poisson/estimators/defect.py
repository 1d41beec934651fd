"""What a flux leaves unbalanced, in the cells and on the boundary."""

import numpy as np

from dolfinx_amfem.fem.reference import Quadrature, basis, quadrature
from dolfinx_amfem.fem.tabulated import Rows, by_variation
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import traces


class Defect:
    """source − uptake u_h − div σ_h in the cells, and outflows − σ_h·n on the boundary. Collective.

    On an open facet the film takes up all that the trace space holds of the latter. On a part only
    its integral counts, and on other held facets nothing.

    Attributes:
        means: Its mean in each owned and ghost cell.
        norms: The L² norm of the rest.
        facet_means: Its mean on each boundary facet.
        facet_rest: The rest, at the points of the quadrature.
        varies: The cells that have data which varies, in them or on their facets.
    """

    def __init__(self, system: System, solution: Discrete) -> None:
        self._system, self._solution = system, solution
        elements, load, volumes = system.elements, solution.load, system.mesh.geometry.volumes
        self.means, self.norms = np.zeros((2, len(volumes)))
        self.varies = np.zeros(len(volumes), bool)
        for _, cells, varies, (f, c) in by_variation(slice(None), load.source, system.uptake):
            rule = (
                elements.cell_rule if varies else quadrature(elements.dim, 2 * elements.degree - 2)
            )
            self.means[cells], rest = self._split(cells, f, c, rule)
            self.norms[cells] = np.sqrt(volumes[cells] * (rest**2 @ rule.weights))
            self.varies[cells] = varies
        self.varies[system.cells[load.outflows.varying]] = True

        given, on_facet, weights = load.outflows.at(), traces(elements), elements.facet_rule.weights
        left, rows = given - system.normal_flux(solution.flux), system.is_open
        changes = given[rows] - given[rows, :1]
        left[rows] = changes - changes @ on_facet.coefficients @ on_facet.values.T
        spilt = system.spills(None, solution.along) / system.areas
        lacking = system.by_part(left @ weights - spilt) / np.maximum(system.by_part(1.0), 1e-300)
        left[system.is_held] = np.append(lacking, 0.0)[system.parts[system.is_held], None]
        self.facet_means = left @ weights
        self.facet_rest = (left - self.facet_means[:, None]) * ~system.is_held[:, None]

    def rest(self, cells: np.ndarray) -> np.ndarray:
        """The rest in some cells, at the points of the data's quadrature."""
        f, c = self._solution.load.source.at(cells), self._system.uptake.at(cells)
        return self._split(cells, f, c, self._system.elements.cell_rule)[1]

    def _split(
        self, cells: Rows, f: np.ndarray, c: np.ndarray, rule: Quadrature
    ) -> tuple[np.ndarray, np.ndarray]:
        elements, geometry = self._system.elements, self._system.mesh.geometry
        divergences = np.einsum(
            "aqia->iq", elements.flux.basix_element.tabulate(1, rule.points)[1:]
        )
        left = f - self._solution.flux[cells] @ divergences / geometry.determinants[cells, None]
        if c.any():
            left -= c * (self._solution.potential[cells] @ basis(elements.potential, rule.points).T)
        means = left @ rule.weights
        return means, left - means[:, None]
