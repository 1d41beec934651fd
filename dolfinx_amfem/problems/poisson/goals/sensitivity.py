"""The derivative of a goal by the logarithm of the permeability.

In the terms of bracket.py, J₀ is stationary at the exact solutions. So if K grows by the share ε in
some cells, J changes by −ε (K S, S*) = −ε (K⁻¹σ, σ*) there.
"""

import math

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.results import Result
from dolfinx_amfem.core.exchange import Directory
from dolfinx_amfem.fem.fields import cellwise
from dolfinx_amfem.fem.reference import barycentric, basis, quadrature
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.load import Fields
from dolfinx_amfem.problems.poisson.solution import discrete_of, system_of
from dolfinx_amfem.problems.poisson.system import System

from .ellipsoid import Core
from .kernel import cells_near, missing_flux
from .pieces import Pieces, nearest_points
from .steps import adjoint_of

# Pieces are halved until they are no larger than their distance from a point, or than this share of
# its ellipsoid. That is about the share of the derivative which is then in doubt.
_SMALLEST = 1e-5
_PIECES_AT_ONCE = 2**10


def sensitivity(result: Result) -> fem.Function:
    """The derivative of a run's goal by ln K of each cell of its initial mesh. Collective.

    It costs no further solve. It converges as fast as the goal, but has no bounds.

    Args:
        result: What `adapt` or `levels` gave for one goal that is a number.

    Returns:
        A DG0 function on the initial mesh. If K grows by a small share ε in a cell, the goal grows
        by ε times the value there.
    """
    if not isinstance(result, Result):
        raise TypeError(f"sensitivity takes what adapt returns, not {type(result).__name__}.")
    if (adjoint := adjoint_of(result.estimate)) is None:
        raise ValueError(
            "sensitivity needs a run with one goal that is a number, such as goal=FlowRate(tag). "
            "For several, make a run for each."
        )
    system, found = system_of(result.solution), discrete_of(result.solution)
    primal, dual = found.flux if adjoint.fluxes[0] is None else adjoint.fluxes[0], adjoint.fluxes[1]
    products = np.zeros((3, system.mesh.num_owned))
    first, second = (Fields(found._replace(flux=flux)) for flux in (primal, dual))
    Distance(system).add_products(first, second, products)
    for i, core in enumerate(adjoint.cores):
        products[0] += _around(system, core, dual if i else primal)
    initial = adjoint.initial.restore()
    known = np.arange(*state_of(initial).mesh.cell_map.local_range)
    roots, places = np.unique(adjoint.roots[: system.mesh.num_owned], return_inverse=True)
    sums = np.append(np.zeros(len(known)), np.bincount(places, -products[0]))
    sums = Directory(system.mesh.comm, np.append(known, roots)[:, None]).reduce(sums, np.add)
    return cellwise(initial, sums[: len(known)], "sensitivity")


def _around(system: System, core: Core, flux: np.ndarray) -> np.ndarray:
    """By owned cell, (K⁻¹σ, τ) for a solved flux σ and the τ that a core has beyond its weight.

    A change of K within the ellipsoid ends the mean value property, so the core's own flux counts.
    """
    shape = core.shape
    mesh, bend, rule = system.mesh, system.state.bend, quadrature(system.mesh.dim, 5)
    cells = cells_near(system, shape)
    pieces = Pieces.of_cells(cells[cells < mesh.num_owned], mesh.dim)
    done = [pieces.chosen(cells[:0])]
    while len(pieces.cells):
        y, bulges = shape.place(system, pieces)
        sizes, distances = np.ptp(y, axis=1).max(axis=1), nearest_points(y)[1] - bulges
        is_done = sizes <= distances.clip(_SMALLEST, 0.25)
        done.append(pieces.chosen(is_done & (distances < 1)))
        is_open = ~is_done & (distances < 1)
        pieces = pieces.chosen(is_open).halved(y[is_open])
    pieces, sums = Pieces(*map(np.concatenate, zip(*done, strict=True))), np.zeros(mesh.num_owned)
    for start in range(0, len(pieces.cells), _PIECES_AT_ONCE):
        cells, corners = pieces.chosen(
            np.arange(len(pieces.cells))[start : start + _PIECES_AT_ONCE]
        )
        at = (barycentric(rule.points) @ corners)[..., 1:]
        table = basis(system.elements.flux, at.reshape(-1, mesh.dim))
        values = np.einsum("cqia,ci->cqa", table.reshape(*at.shape[:2], -1, mesh.dim), flux[cells])
        # Piola's map gives σ times the true volume, for a unit of the reference cell's.
        J, x = mesh.geometry.jacobians(cells)[:, None], system.pullback.positions(cells, at)
        J = bend.derivatives(cells, at) @ J if bend else J
        values = (J @ values[..., None])[..., 0] @ np.linalg.inv(shape.permeability)
        products = (values * missing_flux(system, core, shape.coordinates(x))).sum(axis=2)
        if system.is_axisymmetric:
            products /= 2 * math.pi * x[..., 0]
        shares = np.abs(np.linalg.det(corners)) * np.sign(mesh.geometry.determinants[cells])
        np.add.at(sums, cells, shares * (products @ rule.weights))
    return sums / (math.factorial(mesh.dim) * np.linalg.det(shape.axes))
