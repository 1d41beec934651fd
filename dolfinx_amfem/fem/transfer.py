"""Take a user's function to a refined or rebalanced domain."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_amfem.mesh.domain import Domain, as_domain, domain_of, state_of

from .fields import as_function, as_rows, zero_function
from .polynomials import Polynomials
from .reference import broken_like, element, has_piola_map


def transfer(function: fem.Function, refined_domain: Domain) -> fem.Function:
    """The same function, in the same element, on a later domain.

    Args:
        function: A function on a mesh that the domain comes from by any number of calls of
            `refine` and `rebalance`.
        refined_domain: Where to take it.
    """
    if not isinstance(function, fem.Function):
        raise TypeError(f"transfer takes a dolfinx.fem.Function, not {type(function).__name__}.")
    domain = as_domain(refined_domain)
    given, state = function.ufl_element(), state_of(domain)
    if given.cell != domain.mesh.ufl_cell():  # its cells were split, which only DG0 survives
        given = broken_like(element("DG", state.mesh.dim, 0), function.ufl_shape)
    if state.bend and has_piola_map(given):
        # Piola maps compose, so the straight cells beneath have the same coefficients.
        straight = domain_of(replace(state, bend=None, host=None))
        rows = as_rows(straight, transfer(function, straight))
        return as_function(domain, given, rows, function.name)
    result = zero_function(domain, given, function.name)
    _fill(result, function, domain)
    result.x.scatter_forward()
    return result


def _fill(target: fem.Function, source: fem.Function, domain: Domain) -> None:
    if source.ufl_element().is_mixed:
        for i in range(source.function_space.num_sub_spaces):
            _fill(target.sub(i), source.sub(i), domain)
        return
    mesh, polynomials = state_of(domain).mesh, Polynomials.of(source)
    nodes = element("DG", mesh.dim, polynomials.degree).basix_element.points
    values = polynomials.evaluate(domain, np.arange(mesh.num_owned), nodes)
    broken = broken_like(target.ufl_element(), source.ufl_shape)
    if broken.is_symmetric:  # the element holds the lower triangle
        values = values[..., np.flatnonzero(np.tri(*source.ufl_shape))]
    target.interpolate(as_function(domain, broken, values, source.name))
