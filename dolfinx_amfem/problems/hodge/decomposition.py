"""Discrete harmonic fluxes, and the Hodge decomposition of an H(div) or H(curl) function.

Fluxes are split by mixed Poisson problems, and so as fast as those are solved. For that the domain
must be Lipschitz: no two parts of its boundary may touch.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_amfem.adaptive.steps import solve
from dolfinx_amfem.core.cache import cache_folder
from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.mesh.adopt import adopt_mesh
from dolfinx_amfem.mesh.components import label_boundaries
from dolfinx_amfem.mesh.domain import Domain, as_domain, domain_of, space_of, state_of
from dolfinx_amfem.mesh.tags import Tags
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.problem import MixedPoisson

from .problem import HodgeLaplacian
from .topology import refuse_periods

_H_DIV, _H_CURL = ("RT", "BDM"), {"N1E": "trimmed", "N2E": "full"}


class HodgeParts(NamedTuple):
    """The three L²-orthogonal parts of a vector field.

    Attributes:
        curl: In H(div), the curl of a discrete potential. In H(curl), the part that is orthogonal
            to all curl-free fields.
        harmonic: The part in 𝔥_h.
        gradient: In H(curl), the gradient of a discrete potential. In H(div), the part that is
            orthogonal to all divergence-free fields.
    """

    curl: fem.Function
    harmonic: fem.Function
    gradient: fem.Function


def harmonic_fluxes(
    domain: Domain | Mesh, family: str = "RT", degree: int = 1
) -> list[fem.Function]:
    """An L²-orthonormal basis of the divergence-free fluxes that are orthogonal to all curls.

    `domain` has one for each hole in 2D and each cavity in 3D: the Betti number b_(n−1). `family`
    and `degree` are those of `MixedPoisson`. Collective.
    """
    problem, domain = MixedPoisson(family=family, degree=degree), as_domain(domain)
    state, mesh = state_of(domain), state_of(domain).mesh
    refuse_periods(state)
    components = state.components()
    slots = mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)]
    boundaries = label_boundaries(mesh, components)
    pairs = np.column_stack([components[slots // (mesh.dim + 1)], boundaries])
    pairs = np.unique(np.concatenate(mesh.comm.allgather(np.unique(pairs, axis=0))), axis=0)
    labels = np.zeros((mesh.num_owned, mesh.dim + 1), np.int32)
    labels.ravel()[slots] = boundaries + 1
    tags = Tags("facet", mesh.with_ghosts(labels), ((), *((i,) for i in range(len(pairs)))))
    tagged = domain_of(replace(state, facet_tags=tags))

    # The flux from a potential of 1 on one closed boundary and 0 on the others is harmonic. These
    # fluxes sum to zero on each component, so its first boundary is left out.
    chosen = pairs[1:, 1][pairs[1:, 0] == pairs[:-1, 0]].tolist()
    solutions = [solve(replace(problem, dirichlet={i: 1.0, ...: 0.0}), tagged) for i in chosen]
    if not solutions:
        return []
    gram = -np.array([[solution.flow_rate(i) for i in chosen] for solution in solutions])
    fluxes = [solution.flux for solution in solutions]
    arrays = np.linalg.solve(np.linalg.cholesky(gram), [flux.x.array for flux in fluxes])
    for i, flux in enumerate(fluxes):
        flux.x.array[:], flux.name = arrays[i], f"harmonic_{i}"
    return fluxes


def hodge_decomposition(flux: fem.Function) -> HodgeParts:
    """Split an RT, BDM, N1curl or N2curl function into three orthogonal ones of its space.

    No boundary condition is imposed on the space. Collective.
    """
    given = flux.ufl_element() if isinstance(flux, fem.Function) else None
    if given is None or given.family_name not in (*_H_DIV, *_H_CURL) or given.discontinuous:
        raise TypeError(
            "The field must be a Function in an RT or BDM space, such as solution.flux, or in an "
            "N1curl or N2curl space."
        )
    space = flux.function_space
    domain = domain_of(adopt_mesh(space.mesh, None, None, {}, {}, needs_ghosts=False))
    parts = HodgeParts(*(fem.Function(space, name=name) for name in HodgeParts._fields))
    split = _split_flux if given.family_name in _H_DIV else _split_one_form
    split(flux, domain, parts)
    parts.curl.x.array[:] = flux.x.array - parts.harmonic.x.array - parts.gradient.x.array
    for part in parts:
        part.x.scatter_forward()
    return parts


def _split_flux(flux: fem.Function, domain: Domain, parts: HodgeParts) -> None:
    mesh, given = domain.mesh, flux.ufl_element()
    family, degree = given.family_name, given.embedded_superdegree
    divergence = ufl.div(flux)
    if not state_of(domain).bend:  # on curved cells it is no polynomial
        broken = space_of(domain, Elements(family, degree, mesh.topology.dim).potential)
        _interpolate(ufl.div(flux), divergence := fem.Function(broken))
    parts.gradient.interpolate(
        solve(MixedPoisson(divergence, family=family, degree=degree), domain).flux
    )
    mode = fem.Function(flux.function_space)
    for harmonic in harmonic_fluxes(domain, family, degree):
        mode.interpolate(harmonic)
        form = fem.form(ufl.inner(flux, mode) * ufl.dx, jit_options={"cache_dir": cache_folder()})
        product = comm_of(mesh).allreduce(fem.assemble_scalar(form))
        parts.harmonic.x.array[:] += product * mode.x.array


def _split_one_form(field: fem.Function, domain: Domain, parts: HodgeParts) -> None:
    """The Hodge Laplacian decomposes its source: f = dσ + p + δdu."""
    given = field.ufl_element()
    family, degree = _H_CURL[given.family_name], given.embedded_superdegree
    solution = solve(HodgeLaplacian(1, field, degree=degree, family=family), domain)
    _interpolate(ufl.grad(solution.sigma), parts.gradient)
    if solution.p is not None:
        parts.harmonic.interpolate(solution.p)


def _interpolate(expression: ufl.core.expr.Expr, into: fem.Function) -> None:
    points = into.function_space.element.interpolation_points
    into.interpolate(fem.Expression(expression, points, jit_options={"cache_dir": cache_folder()}))
