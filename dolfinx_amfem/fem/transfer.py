"""Take a user's function to a refined or rebalanced domain."""

import numpy as np
from dolfinx import fem

from dolfinx_amfem.mesh.domain import Domain, as_domain, space_of, state_of

from .fields import zero_function
from .polynomials import Polynomials
from .reference import barycentric, broken_like, element, nearest_nodes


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
    result = zero_function(domain, function.ufl_element(), function.name)
    _fill(result, function, domain)
    result.x.scatter_forward()
    return result


def _fill(target: fem.Function, source: fem.Function, domain: Domain) -> None:
    if source.ufl_element().is_mixed:
        for i in range(source.function_space.num_sub_spaces):
            _fill(target.sub(i), source.sub(i), domain)
        return
    mesh, host, polynomials = state_of(domain).mesh, state_of(domain).host, Polynomials.of(source)
    owned = np.arange(mesh.num_owned, dtype=np.int32)
    scalar = element("DG", mesh.dim, polynomials.degree)
    nodes = scalar.basix_element.points
    values = polynomials.evaluate(domain, owned, nodes)
    if host:  # the nodes are symmetric, so reordering the corners permutes them
        orders, kind = np.unique(host.corners, axis=0, return_inverse=True)
        moved = barycentric(nodes)[:, orders].transpose(1, 0, 2)
        match = nearest_nodes(moved, barycentric(nodes))
        values = values[owned[:, None], match[kind]]
    space = space_of(domain, broken_like(source.ufl_element(), source.ufl_shape))
    if space.ufl_element().is_symmetric:  # it holds the lower triangle
        values = values[..., np.flatnonzero(np.tri(*source.ufl_shape))]
    broken = fem.Function(space)
    broken.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(owned)]] = values
    broken.x.scatter_forward()
    target.interpolate(broken)
