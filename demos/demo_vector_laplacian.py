# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The vector Laplacian, where Lagrange elements fail
#
# This tutorial solves one problem twice: with continuous vector elements, which converge to a
# wrong field, and with `HodgeLaplacian`, which converges to the right one at the optimal rate.
#
# ## The problem
#
# On the L-shape $\Omega = (-1, 1)^2 \setminus [0, 1]^2$, with $f = (-1, 0)$, find $u$ such that
#
# $$
# -\operatorname{grad} \operatorname{div} u + \operatorname{curl} \operatorname{rot} u = f
# \text{ in } \Omega, \qquad u \cdot n = 0, \quad \operatorname{rot} u = 0
# \text{ on } \partial \Omega.
# $$
#
# The field flows around the re-entrant corner and grows like $r^{-1/3}$ there, so it is not in
# $H^1$. Its squared norm is $\|u\|^2 = 0.4778297$.

# +
"""The vector Laplacian on the L-shape, with Lagrange elements and as a Hodge Laplacian."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import curl, div, dx, inner

import dolfinx_amfem as amfem

SOURCE = (-1.0, 0.0)


def norm_squared(u: fem.Function) -> float:
    """‖u‖² on all ranks."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(inner(u, u) * dx)))


# -

# ## Lagrange elements
#
# The obvious method seeks a continuous $u_h$ with $u_h \cdot n = 0$ such that, for all such $v$,
#
# $$
# (\operatorname{div} u_h, \operatorname{div} v) + (\operatorname{rot} u_h, \operatorname{rot} v)
# = (f, v).
# $$
#
# It is stable, and it converges. But the fields in $H^1$ are a closed subspace of those with finite
# energy, and the solution lies outside it. No mesh and no degree can close that gap.


def with_lagrange_elements(domain: amfem.Domain) -> fem.Function:
    """Every side is parallel to an axis, so u·n = 0 fixes one component on it."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    domain.mesh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.mesh.topology)
    midpoints = mesh.compute_midpoints(domain.mesh, 1, facets)
    conditions = []
    for i in range(2):
        sides = facets[np.isin(midpoints[:, i], [-1, 0, 1])]
        dofs = fem.locate_dofs_topological(V.sub(i), 1, sides)
        conditions.append(fem.dirichletbc(0.0, dofs, V.sub(i)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        (div(u) * div(v) + curl(u) * curl(v)) * dx,
        inner(ufl.as_vector(SOURCE), v) * dx,
        bcs=conditions,
        petsc_options_prefix="lagrange_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    ).solve()


# ## The mixed method
#
# Take $u$ as a 1-form, and let $\sigma = -\operatorname{div} u$ be a second unknown. With $\sigma$
# and $\tau$ in a Lagrange space, and $u$ and $v$ in a Nédélec space,
#
# $$
# (\sigma, \tau) - (u, \operatorname{grad} \tau) = 0, \qquad
# (\operatorname{grad} \sigma, v) + (\operatorname{rot} u, \operatorname{rot} v) = (f, v).
# $$
#
# Both boundary conditions are natural here, which is the default. We adapt the mesh, give the
# Lagrange elements the very same meshes, and draw both fields.

# +
problem, domain = amfem.HodgeLaplacian(1, SOURCE), amfem.gallery.l_shape().domain
for result in amfem.levels(problem, domain, max_dofs=20_000, verbose=False):
    fields = {"mixed": result.solution.u, "Lagrange": with_lagrange_elements(result.domain)}
    mixed, lagrange = map(norm_squared, fields.values())
    if MPI.COMM_WORLD.rank == 0:
        print(f"{result.solution.dofs:7,} unknowns: mixed {mixed:.5f}, Lagrange {lagrange:.5f}")

amfem.plot.field(fields, "mixed", "output/vector_laplacian_mixed.png", limits=(0, 0.8))
amfem.plot.field(fields, "Lagrange", "output/vector_laplacian_lagrange.png", limits=(0, 0.8))
amfem.plot.convergence(result, "output/vector_laplacian_convergence.png")
# -

# ## What to expect
#
# The mixed method reaches $\|u_h\|^2 = 0.4777$, and its estimate falls like $N^{-1/2}$ in $N$
# unknowns. The Lagrange elements settle near 0.15. Their field vanishes at the corner, where the
# true one is infinite, and nothing in their own convergence betrays it.

late = [(record.dofs, record.eta) for record in result.history if record.dofs > 900]
assert abs(np.polyfit(*np.log(late).T, 1)[0] + 1 / 2) < 0.05
assert abs(mixed - 0.4778297) < 2e-4 and abs(lagrange - 0.15) < 0.005
