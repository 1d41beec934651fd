"""The residual estimator: the forms of indicators.py, assembled on arrays."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_amfem.adaptive.shelf import shelvable
from dolfinx_amfem.core.matrices import invert
from dolfinx_amfem.fem.fields import as_rows, cellwise, root_of_sum
from dolfinx_amfem.fem.forms import integrate
from dolfinx_amfem.fem.reference import (
    barycentric,
    basis,
    element,
    projection,
    quadrature,
)
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.doubts import (
    find_doubts,
    spread_of_permeability,
    with_extreme_permeability,
)
from dolfinx_amfem.problems.poisson.problem import Elements
from dolfinx_amfem.problems.poisson.samples import Discrete, OnFacets, Samples
from dolfinx_amfem.problems.poisson.solution import Solution
from dolfinx_amfem.problems.poisson.traces import normal_fluxes, projected_source

from .indicators import Indicators, boundary_element, gradient_element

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
    domain, samples, mesh = solution.domain, solution._samples, state_of(solution.domain).mesh
    samples.require_known(
        {"reaction", "body_force", "robin", "total_flow", "point_sources"}, "The residual estimator"
    )
    elements, corners, owned = samples.elements, mesh.dim + 1, mesh.num_owned
    b, c = samples.body_force, samples.reaction
    varies = samples.resistance.shape[1] > 1 or (b is not None and b.shape[1] > 1)
    forms = Indicators(elements, samples.resistance.shape[2] > 1, b is not None, varies)

    h = np.sqrt(mesh.volumes) if mesh.dim == 2 else np.cbrt(mesh.volumes)
    flux = as_rows(domain, solution.flux)
    resistance = invert(samples.permeability)[0] if varies else samples.resistance
    per_cell: dict[str, Any] = {
        "sigma": flux,
        "K": samples.permeability,
        "K_inv": resistance,
        "h": h,
        "k": samples.k_mean,
        "b": b,
    }
    curls, oscillation, source = np.zeros(owned), np.zeros(owned), samples.source
    if varies:
        per_cell["w"], oscillation = _projected_gradient(mesh, samples, flux)

    def assemble(form: ufl.Form, slots: np.ndarray, **per_slot: np.ndarray) -> np.ndarray:
        given = ({forms.given[name]: rows[name] for name in rows} for rows in (per_cell, per_slot))
        values = integrate(mesh.comm, form, (mesh.cells, mesh.x), slots, *given)
        return mesh.by_cell(slots.ravel(), values.ravel())[:owned]

    cells = corners * np.arange(owned, dtype=np.int32)
    interior = mesh.facet_slots.compress(mesh.facet_slots[:, 0] != mesh.facet_slots[:, 1], axis=0)
    (slots, potentials), transfer = _boundary_potentials(mesh, samples, flux)
    variation = OnFacets(slots, potentials - potentials[:, :1])  # a constant only adds rounding
    jumps = assemble(forms.interior, interior)
    jumps += assemble(forms.boundary, slots, g=_lift(elements, variation), transfer=transfer)
    if elements.order > 1 or varies:
        curls = assemble(forms.curl, cells)
    if c is not None:
        per_cell |= {"u": (u := solution._discrete().potential), "c": c.max(axis=1)}
        jumps += assemble(forms.reaction_interior, interior)
        jumps += assemble(
            forms.reaction_boundary,
            slots,
            g=_lift(elements, OnFacets(slots, potentials)),
            transfer=transfer,
        )
        curls += assemble(forms.reaction, cells)
        if c.shape[1] > 1:
            source = source - c * (u @ basis(elements.potential, samples.cell_rule.points).T)
    if source.shape[1] > 1 or samples.unseen:
        # How far a source in a cell has to be carried, before the reaction takes it up.
        reach = (samples.k_mean / h**2 + (0 if c is None else c.min(axis=1))) ** -0.5
        per_cell["reach"] = reach = reach / h if controls_divergence else reach
    if source.shape[1] > 1:
        per_cell |= {"f": source, "f_h": projected_source(replace(samples, source=source))}
        oscillation += assemble(forms.source, cells)
    if solution.problem.neumann is not None:
        oscillation += assemble(
            forms.neumann, samples.neumann.slots, g=_lift(elements, samples.neumann)
        )
    if samples.unseen:
        oscillation += _of_unseen_data(mesh, solution._discrete(), reach)
    terms = {"eta": jumps + curls + oscillation, "jump": jumps, "curl": curls}
    terms["oscillation"] = oscillation
    functions = [cellwise(domain, values, f"{name}_squared") for name, values in terms.items()]
    return Estimate(root_of_sum(domain, terms["eta"]), *functions)


def _boundary_potentials(
    mesh: OrderedMesh, samples: Samples, flux: np.ndarray
) -> tuple[OnFacets, np.ndarray]:
    """The potential on the Dirichlet and the Robin slots, and their transfer coefficients."""
    (fixed, given), (slots, h) = samples.dirichlet, samples.robin
    implied = samples.outside.values + normal_fluxes(mesh, samples, slots, flux) / h
    transfer = np.append(np.full(len(fixed), np.inf), 1 / (1 / h).mean(axis=1))
    return OnFacets(np.append(fixed, slots), np.vstack([given, implied])), transfer


def _of_unseen_data(mesh: OrderedMesh, solution: Discrete, reach: np.ndarray) -> np.ndarray:
    """The squared indicators of what the samples miss, and of a curved boundary."""
    samples, owned, doubts = solution.samples, slice(mesh.num_owned), find_doubts(mesh, solution)
    squares = ((reach * doubts.rest) ** 2 + doubts.loads + doubts.slivers)[owned]
    # An inflow has to cross the domain, so its parts add up before they are squared.
    length = mesh.comm.allreduce(mesh.volumes[owned].sum()) ** (1 / mesh.dim)
    conductances = samples.k_mean * length ** (mesh.dim - 2)
    if samples.reaction is not None:
        conductances += samples.reaction.min(axis=1) * mesh.volumes
    roots = (doubts.inflow / np.sqrt(conductances))[owned]
    squares += roots * mesh.comm.allreduce(roots.sum())
    if samples.k_ceiling is not None:
        distance = Distance(mesh, with_extreme_permeability(samples, greatest=True))
        squares += spread_of_permeability(mesh, samples) * distance.squares(solution.flux, None)
    return squares


def _projected_gradient(
    mesh: OrderedMesh, samples: Samples, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the projection of K⁻¹σ_h − b, and by owned cell the energy that it leaves out."""
    dim, (points, weights) = mesh.dim, samples.cell_rule
    values = basis(gradient_element(samples.elements, shape=False), points)
    fluxes, project = basis(samples.elements.flux, points), projection(values, weights).T

    def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if matrices.shape[2] == 1:
            return matrices * vectors
        return (matrices.reshape(*matrices.shape[:2], dim, dim) @ vectors[..., None])[..., 0]

    rows, left_out = np.empty((len(flux), len(project), dim)), np.empty(len(flux))
    for start in range(0, len(flux), step := _POINTS_AT_ONCE // len(points) + 1):
        part = slice(start, start + step)
        corners, resistance = mesh.x[mesh.cells[part], :dim], samples.resistance[part]
        piola = (corners[:, 1:] - corners[:, :1]) / mesh.determinants[part, None, None]
        w = times(resistance, np.tensordot(flux[part], fluxes, (1, 1)) @ piola)
        w -= 0 if samples.body_force is None else samples.body_force[part]
        rows[part] = project @ w
        # Where K nearly vanishes, as on an axis of symmetry, w is large and means little.
        K, sizes = invert(resistance)
        if (steep := np.flatnonzero(sizes.max(axis=1) > _STEEP * sizes.min(axis=1))).size:
            shares = (sizes[steep].min(axis=1, keepdims=True) / sizes[steep]).clip(1e-6)
            tests = values.T * (weights * shares)[:, None]
            rows[start + steep] = np.linalg.solve(tests @ values, tests @ w[steep])
        w -= values @ rows[part]
        left_out[part] = np.einsum("cqi,cqi,q->c", w, times(K, w), weights)
    return rows, (mesh.volumes * left_out)[: mesh.num_owned]


def _lift(elements: Elements, data: OnFacets) -> np.ndarray:
    """For each slot a polynomial on the cell whose trace is the projection of the data."""
    facets = data.slots % (elements.dim + 1)
    rows = np.empty((len(facets), boundary_element(elements).dim))
    for facet in range(elements.dim + 1):
        rows[facets == facet] = data.values[facets == facet] @ _lifting(elements, facet)
    return rows


@cache
def _lifting(elements: Elements, facet: int) -> np.ndarray:
    lifted = boundary_element(elements)
    on_facet = element("DG", elements.dim - 1, lifted.degree)
    points, weights = quadrature(elements.dim - 1, elements.data_degree)
    shadows = np.delete(barycentric(lifted.basix_element.points), facet, axis=1)[:, 1:]
    return projection(basis(on_facet, points), weights) @ basis(on_facet, shadows.copy()).T
