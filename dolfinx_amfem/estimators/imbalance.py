"""What a flux leaves of the source and of the Neumann data."""

from typing import NamedTuple

import numpy as np

from .._mesh.ordered import OrderedMesh
from .._reference import quadrature
from .._sampling import Samples
from ..solvers.traces import outflows_of, traces


class Split(NamedTuple):
    """A function on cells or facets: their measures, its means, and the L² norms of the rest."""

    sizes: np.ndarray
    means: np.ndarray
    norms: np.ndarray

    def l1_bounds(self) -> np.ndarray:
        """Upper bounds of the integrals of its magnitude."""
        return self.sizes * np.abs(self.means) + np.sqrt(self.sizes) * self.norms


class Imbalance(NamedTuple):
    """f − div σ_h on all cells, and g_N − σ_h·n on the Neumann slots."""

    in_cells: Split
    on_facets: Split


def imbalance(mesh: OrderedMesh, samples: Samples, flux: np.ndarray) -> Imbalance:
    """The imbalance of a flux that is given by rows."""
    elements = samples.elements
    degree = elements.data_degree if samples.source.shape[1] > 1 else 2 * elements.degree - 2
    points, weights = quadrature(mesh.dim, degree)
    derivatives = elements.flux.basix_element.tabulate(1, points)[1:]
    divergence = flux @ np.einsum("aqia->iq", derivatives) / mesh.determinants[:, None]
    slots, values = samples.neumann
    areas = mesh.facet_geometry(slots)[0]
    normal_flux = outflows_of(mesh, elements, slots, flux) @ traces(elements).values.T
    return Imbalance(
        _split(mesh.volumes, samples.source - divergence, weights),
        _split(areas, values - normal_flux / areas[:, None], samples.facet_rule.weights),
    )


def _split(sizes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Split:
    means = values @ weights
    return Split(sizes, means, np.sqrt(sizes * ((values - means[:, None]) ** 2 @ weights)))
