"""The residual estimator of Holst, Li, Mihalik and Szypowski.

Section 3 of their paper defines

    η_T² = h_T ‖[tr ⋆σ_h]‖²_∂T + h_T² ‖δσ_h‖²_T + h_T² ‖f − f_h‖²_T:

the tangential jumps of the flux, its curl, and the oscillation of the source. Up to constants η
bounds the error from above (Theorem 3.6), and with the oscillation from below (Theorem 3.7). Here
it is written in the coordinates in which K is 1, and the problem's terms add to its three parts.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, curl, dot, dx, grad, inner, jump, min_value, sqrt

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.fields import cellwise, root_of_sum
from dolfinx_amfem.fem.reference import basis, element, projection, quadrature
from dolfinx_amfem.fem.tabulated import by_variation
from dolfinx_amfem.problems.poisson.energy import Energy
from dolfinx_amfem.problems.poisson.load import Discrete, Fields
from dolfinx_amfem.problems.poisson.solution import Solution, discrete_of, system_of
from dolfinx_amfem.problems.poisson.system import System

from .indicators import Indicators, Symbols

_POINTS_AT_ONCE = 2**15
# Where K varies by more than this in a cell, the projection of K⁻¹σ_h is weighted with it.
_STEEP = 3


@shelvable
@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The estimate η of the error, and its squared indicators as DG0 functions.

    Attributes:
        eta: η, up to a constant an upper and a lower bound of the error.
        eta_squared: The sum of the three terms below.
        jump_squared: The tangential jumps of w = K⁻¹σ_h − b, and its misfit to the potential on the
            boundary. With a reaction, the jumps of u_h too.
        curl_squared: The curl of w. With a reaction, its misfit to −∇u_h too.
        oscillation_squared: What the spaces and the quadrature miss of the data and the geometry.
    """

    eta: float
    eta_squared: fem.Function
    jump_squared: fem.Function
    curl_squared: fem.Function
    oscillation_squared: fem.Function

    def __repr__(self) -> str:
        return f"<Estimate: eta = {self.eta:.4e}>"

    @property
    def parts(self) -> dict[str, fem.Function]:
        """The three terms, by name."""
        terms = (self.jump_squared, self.curl_squared, self.oscillation_squared)
        return {term.name: term for term in terms}

    @property
    def is_guaranteed(self) -> bool:
        """False, for η bounds the error only up to an unknown constant."""
        return False


def residual_estimate(solution: Solution, controls_divergence: bool = False) -> Estimate:
    """The estimate; for the error in H(div), ‖f − f_h‖² enters without h_T². Collective."""
    system, found = system_of(solution), discrete_of(solution)
    mesh, force, owned = system.mesh, found.load.force, slice(system.mesh.num_owned)
    varies = system.medium.varies or (force is not None and anywhere(mesh.comm, len(force.varying)))
    sums = Indicators(system, found, varies)
    s = sums.symbols
    if varies:
        sums.values[s.w], sums.oscillation = _projected_gradient(system, found)

    sums.jumps += sums.across_facets(_jump_inside(s))
    rows, g = sums.boundary_potentials
    sums.jumps += sums.on_boundary(_jump_outside(s), rows, g - g[:, :1])  # a constant adds rounding
    if system.elements.order > 1 or varies:  # the lowest element has no curl
        sums.curls += sums.in_cells(_curl(s))
    # The h_T of the last term: how far a source has to be carried before the uptake has it.
    reach = (system.medium.k_mean / sums.values[s.h] ** 2 + system.least_uptake) ** -0.5
    reach = reach / sums.values[s.h] if controls_divergence else reach
    sums.oscillation += (reach**2 * _squared_misfit_of_source(system, found))[owned]

    for term in system.terms:
        term.add_indicators(system, sums)
    if anywhere(mesh.comm, system.is_rough):
        sums.oscillation += _of_rough_data(system, found, reach)
    parts = {"jump": sums.jumps, "curl": sums.curls, "oscillation": sums.oscillation}
    parts = {"eta": sums.jumps + sums.curls + sums.oscillation} | parts
    functions = [cellwise(system.domain, rows, f"{name}_squared") for name, rows in parts.items()]
    return Estimate(root_of_sum(system.domain, parts["eta"]), *functions)


@cache
def _jump_inside(s: Symbols) -> ufl.Form:
    """h_T ‖[w × n]‖² on the interior facets, with the K of the less permeable side."""
    sides = [_tangential(s, jump(s.w), s.n(side), s.K(side), s.k(side)) for side in "+-"]
    return 2 * avg(s.h * s.T) * min_value(*sides) * s.inside


@cache
def _jump_outside(s: Symbols) -> ufl.Form:
    """h_T ‖(w + ∇g) × n‖² where the potential g is held, or as far as a film holds it."""
    held = min_value(1, s.transfer * s.size / s.across)
    return held * s.h * _tangential(s, s.w + grad(s.g), s.n, s.K, s.k) * s.T * s.outside


@cache
def _curl(s: Symbols) -> ufl.Form:
    """h_T² ‖curl w‖²."""
    if s.is_tensor and s.elements.dim == 3:
        return s.h**2 * s.k**2 * dot(curl(s.w), s.K_inv * curl(s.w)) * s.T * dx
    return s.h**2 * s.k * curl(s.w) ** 2 * s.T * dx


def _tangential(s: Symbols, v: Any, n: Any, K: Any, k: Any) -> Any:
    """K |v × n|² for a scalar K, and what that becomes for a matrix."""
    if not s.is_tensor:
        return K * inner(v - dot(v, n) * n, v - dot(v, n) * n)
    along = v - dot(v, K * n) / dot(n, K * n) * n
    return sqrt(dot(n, K * n) / k) * dot(along, K * along)


def _squared_misfit_of_source(system: System, solution: Discrete) -> np.ndarray:
    """‖f − f_h‖² in each cell, where f is the source less the uptake."""
    f, c, (points, weights) = solution.load.source, system.uptake, system.elements.cell_rule
    cells = np.union1d(f.varying, c.varying) if len(c.varying) else f.varying
    table, squares = basis(system.elements.potential, points), np.zeros(len(f.means))
    left = (
        f.at(cells) - c.at(cells) * (solution.potential[cells] @ table.T)
        if len(c.varying)
        else f.values
    )
    left = left - left @ projection(table, weights) @ table.T
    squares[cells] = system.mesh.geometry.volumes[cells] * np.einsum(
        "cq,cq,q->c", left, left, weights
    )
    return squares


def _of_rough_data(system: System, solution: Discrete, reach: np.ndarray) -> np.ndarray:
    """The squared indicators of the `Doubts`, in the cells that do not resolve their data."""
    mesh, owned, volumes = system.mesh, slice(system.mesh.num_owned), system.mesh.geometry.volumes
    cells = np.flatnonzero(system.is_rough[owned])
    doubts = Energy(system, cells).examine(Fields(solution))[1].scaled(1.0 * system.is_rough)
    squares = (reach * (doubts.rest + doubts.crossing)) ** 2 + doubts.drive**2 + 2 * doubts.pairing
    # An inflow has to cross the domain, so its parts add up before they are squared.
    length = mesh.comm.allreduce(volumes[owned].sum()) ** (1 / mesh.dim)
    conductances = system.medium.k_mean * length ** (mesh.dim - 2) + system.least_uptake * volumes
    roots = (doubts.inflow / np.sqrt(conductances))[owned]
    return squares[owned] + roots * mesh.comm.allreduce(roots.sum())


def _projected_gradient(system: System, solution: Discrete) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the projection of K⁻¹σ_h − b, and by owned cell the energy that it leaves out."""
    elements, geometry, medium = system.elements, system.mesh.geometry, system.medium
    dim, broken, force = (
        elements.dim,
        element("DG", elements.dim, elements.degree),
        solution.load.force,
    )
    rows, left_out = np.empty((len(solution.flux), broken.dim, dim)), np.zeros(len(solution.flux))

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if matrices.shape[2] == 1:
            return matrices * vectors
        return np.einsum(
            "...ab,...b->...a", matrices.reshape(*matrices.shape[:2], dim, dim), vectors
        )

    data = [medium.resistance] + ([] if force is None else [force])
    for _, chosen, varies, (R, *b) in by_variation(slice(None), *data):
        points, weights = elements.cell_rule if varies else quadrature(dim, 2 * elements.degree)
        values, fluxes = basis(broken, points), basis(elements.flux, points)
        project, step = projection(values, weights).T, _POINTS_AT_ONCE // len(points) + 1
        chosen = np.arange(len(rows))[chosen]
        for start in range(0, len(R), step):
            cells, part = chosen[start : start + step], slice(start, start + step)
            piola = (
                geometry.jacobians(cells).transpose(0, 2, 1)
                / geometry.determinants[cells, None, None]
            )
            w = times(R[part], np.tensordot(solution.flux[cells], fluxes, (1, 1)) @ piola)
            w -= b[0][part] if b else 0
            rows[cells] = project @ w
            if not varies:
                continue
            # Where K nearly vanishes, as on an axis of symmetry, w is large and means little.
            K, sizes = invert(R[part])
            if (steep := np.flatnonzero(sizes.max(axis=1) > _STEEP * sizes.min(axis=1))).size:
                shares = (sizes[steep].min(axis=1, keepdims=True) / sizes[steep]).clip(1e-6)
                tests = values.T * (weights * shares)[:, None]
                rows[cells[steep]] = np.linalg.solve(tests @ values, tests @ w[steep])
            w -= values @ rows[cells]
            left_out[cells] = np.einsum("cqi,cqi,q->c", w, times(K, w), weights)
    return rows, (geometry.volumes * left_out)[: system.mesh.num_owned]
