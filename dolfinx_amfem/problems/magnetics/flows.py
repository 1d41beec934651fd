"""The least flux that is free of divergence and passes through given facets.

It is the current of a coil, and the field that passes from one wall to another. In RT,

    (σ, v) − (u, div v) = ∫_cut v·n,   div σ = 0,   σ·n = 0 on the skin,

so the mesh need not be opened along the cut.
"""

import math
from contextlib import ExitStack

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import offset, total
from dolfinx_amfem.fem.forms import Spaces
from dolfinx_amfem.fem.linear import own
from dolfinx_amfem.fem.reference import on_facet, quadrature
from dolfinx_amfem.fem.sampler import data_degree
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.hodge.algebra import diagonal, times
from dolfinx_amfem.problems.hodge.kinds import Kind, flux_forms, kind_of
from dolfinx_amfem.problems.hodge.space import Setting
from dolfinx_amfem.problems.hodge.system import System, heights
from dolfinx_amfem.problems.hodge.topology import Layout
from dolfinx_amfem.problems.hodge.weights import Weights

from .potentials import factorised

_BLOCKED = 1e-12  # a flow this far below that of the cut's own cells is none


def least_flows(
    state: State, degree: int, layout: Layout, is_inside: np.ndarray, cuts: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The flux for a unit drop across each cut. Collective.

    Args:
        state: The mesh and its map.
        degree: That of RT.
        layout: Its essential slots are the skin.
        is_inside: Whether each owned cell conducts.
        cuts: For each slot of the owned cells, the weight with which its outflow counts.

    Returns:
        The rows of each flux, and the matrix of the flows of each through each cut.
    """
    mesh, forms = state.mesh, flux_forms(state.mesh.dim, degree)
    with ExitStack() as stack:
        weights = Weights(state, data_degree(degree))
        setting = Setting(stack, mesh, layout, Spaces(mesh.mesh), weights, False)
        system, outflows = System(state, setting, forms), _outflows(kind_of(forms, mesh.dim - 1))
        sigma, u, split = system.sigma, system.u, system.split
        assert sigma is not None
        signs = np.sign(mesh.geometry.determinants[: mesh.num_owned, None])
        loads = np.array([sigma.summed(signs * cut @ outflows) for cut in cuts])

        is_used = mesh.with_ghosts(is_inside)
        is_kept = np.append(sigma.spread(is_used) & sigma.is_free[:split], u.spread(is_used))
        kept = offset(mesh.comm, len(is_kept)) + np.flatnonzero(is_kept)
        indices = own(stack, PETSc.IS().createGeneral(kept.astype(PETSc.IntType), mesh.comm))
        whole = own(stack, system.matrix.convert("aij", PETSc.Mat()))
        matrix = own(stack, whole.createSubMatrix(indices, indices))
        masses = diagonal(sigma.mass)
        sizes = np.append(masses, diagonal(u.mass) / u.spread(heights(mesh)) ** 2)[is_kept]
        inverse = factorised(stack, matrix, sizes, system.padded(np.ones(u.size))[is_kept], {})

        found = np.zeros((len(cuts), len(is_kept)))
        for load, x in zip(loads, found, strict=True):
            right = np.append(-load, np.zeros(u.size))[is_kept]
            for _ in range(4):
                x[is_kept] += inverse(right - times(matrix, x[is_kept]))
        rates = system.dot(loads, found[:, :split].T)
        rates *= rates.diagonal() > _BLOCKED * total(mesh.comm, loads**2 @ (1 / masses))
        return np.array([sigma.rows(x[:split])[: mesh.num_owned] for x in found]), rates


def _outflows(kind: Kind) -> np.ndarray:
    """The flow of each function out of each facet of the reference cell."""
    dim = kind.nodes.shape[1]
    points, weights = quadrature(dim - 1, kind.element.embedded_superdegree)
    normals = np.vstack([np.ones(dim), -np.eye(dim)]) / math.factorial(dim - 1)  # times the areas
    return np.array([kind.table(on_facet(points, i)) @ n @ weights for i, n in enumerate(normals)])
