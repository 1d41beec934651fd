"""Bound, cell by cell, the dual norm of a defect less its means.

Poincaré's inequality always gives a bound. Where that is not negligible, a flux of higher degree
that stays within the cell carries off most of the defect, and its energy gives a sharper one.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.fem.reference import basis, projection, quadrature
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.load import Doubts
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.traces import flux_entries, traces

from .defect import Defect

_EXTRA_DEGREES = 2


class Poincare:
    """Bounds of dual norms in each cell, from Payne and Weinberger's constant of a convex set.

    With v̄ the mean of v and h the diameter in the metric of K⁻¹, ‖v − v̄‖ ≤ h/π ‖√K ∇v‖. Where the
    uptake is at least c, also ‖v − v̄‖ ≤ ‖√c v‖/√c.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._plain = system.mesh.geometry.extents(system.medium.largest_resistance)[0] / math.pi
        self._reach = 1 / np.maximum(1 / self._plain, np.sqrt(system.least_uptake))

    def of_doubts(self, doubts: Doubts) -> np.ndarray:
        """That of the sources of mean zero that may be missing."""
        return self._reach * (doubts.rest + doubts.ripple) + self._plain * doubts.crossing

    def of_defect(self, norms: np.ndarray, on_facets: np.ndarray) -> np.ndarray:
        """That of a source with these norms, and a boundary flux with these values."""
        system, flows = self._system, Doubts.none(len(norms))
        sizes = np.sqrt(on_facets**2 @ system.elements.facet_rule.weights)
        system.doubt_flows(flows, np.arange(len(sizes)), 0.0, sizes)
        return self._reach * norms + self._plain * flows.crossing


def squared_oscillation(
    system: System, poincare: Poincare, left: Defect, doubts: Doubts, negligible: np.ndarray
) -> np.ndarray:
    """The squared bound on each owned cell.

    Args:
        system: The system.
        poincare: Its constants.
        left: The defect.
        doubts: What may be missing besides.
        negligible: For each owned cell, a square that is not worth sharpening.
    """
    owned = slice(system.mesh.num_owned)
    bounds = poincare.of_defect(left.norms, left.facet_rest)[owned]
    if (cells := np.flatnonzero(left.varies[owned] & (bounds**2 > negligible))).size:
        lifted, norms, on_facets = _lift(system, left, cells)
        bounds[cells] = np.minimum(
            bounds[cells], lifted + poincare.of_defect(norms, on_facets)[cells]
        )
    return (bounds + poincare.of_doubts(doubts)[owned]) ** 2


class _Tables(NamedTuple):
    """For the higher flux element on the reference cell.

    Attributes:
        potentials: Its divergences' basis at the points of the data.
        divergence: From flux coefficients to the means of div τ times that basis, times the volume.
        masses: The mass matrix for each pair of components.
        bubbles: Its functions without normal trace and divergence.
    """

    potentials: np.ndarray
    divergence: np.ndarray
    masses: np.ndarray
    bubbles: np.ndarray


@cache
def _tables(higher: Elements, data_degree: int) -> _Tables:
    points, weights = quadrature(higher.dim, 2 * higher.degree)
    weights = weights / math.factorial(higher.dim)
    table = higher.flux.basix_element.tabulate(1, points)
    divergence = np.einsum("q,qj,aqia->ji", weights, basis(higher.potential, points), table[1:])
    masses = np.einsum("q,qia,qjb->abij", weights, table[0], table[0], optimize=True)
    on_facets = (higher.dim + 1) * traces(higher).size
    kernel = np.linalg.svd(divergence[:, on_facets:])[2][len(divergence) - 1 :]
    bubbles = np.hstack([np.zeros((len(kernel), on_facets)), kernel]).T
    potentials = basis(higher.potential, quadrature(higher.dim, data_degree).points)
    return _Tables(potentials, divergence, masses, bubbles)


def _lift(system: System, left: Defect, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """The least energy norm of such a flux in these cells, and its defect in cells and facets."""
    mesh, geometry, slots = system.mesh, system.mesh.geometry, system.slots
    degree, weights = system.elements.data_degree, system.elements.cell_rule.weights
    higher = Elements("RT", system.elements.degree + _EXTRA_DEGREES, mesh.dim)
    tables, on_facet, rest = _tables(higher, degree), traces(higher, degree), left.rest(cells)

    flux = np.zeros((len(cells), higher.flux.dim))
    outflows, chosen = left.facet_rest @ on_facet.coefficients, np.isin(system.cells, cells)
    rows, columns = flux_entries(higher, slots[chosen])
    scales = on_facet.signs[slots % (mesh.dim + 1)] * system.areas
    flux[np.searchsorted(cells, rows), columns] = (scales[:, None] * outflows)[chosen]
    moments = geometry.volumes[cells, None] * (rest * weights) @ tables.potentials
    inner = slice((mesh.dim + 1) * on_facet.size, None)
    solve = np.linalg.pinv(tables.divergence[:, inner], rcond=1e-10)
    flux[:, inner] = (moments - flux @ tables.divergence.T) @ solve.T

    J, R = geometry.jacobians(cells), system.medium.felt_resistance[cells]
    RJ = R[..., None] * J if R.shape[1] == 1 else R.reshape(-1, mesh.dim, mesh.dim) @ J
    metrics = J.transpose(0, 2, 1) @ RJ / np.abs(geometry.determinants[cells, None, None])
    pairs = list(np.ndindex(mesh.dim, mesh.dim))
    product = sum(metrics[:, a, b, None] * (flux @ tables.masses[a, b]) for a, b in pairs)
    slopes = (product @ tables.bubbles)[..., None]
    curvatures = np.tensordot(metrics, tables.bubbles.T @ tables.masses @ tables.bubbles)
    gains = (slopes * np.linalg.solve(curvatures, slopes)).sum(axis=(1, 2))
    energies = np.maximum((product * flux).sum(axis=1) - gains, 0)

    norms = np.zeros(len(mesh.cells))
    rest -= rest @ projection(tables.potentials, weights) @ tables.potentials.T
    norms[cells] = np.sqrt(geometry.volumes[cells] * (rest**2 @ weights))
    return np.sqrt(energies), norms, left.facet_rest - outflows @ on_facet.values.T
