# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The four steps by hand
#
# `adapt` repeats four steps: solve, estimate, mark and refine. Each is a public function, so you
# can write the loop yourself, inside an ordinary DOLFINx script. This tutorial does so twice: with
# the package's mixed method, and with a solver and an estimator of its own.
#
# ## The problem
#
# Both solve $-\Delta u = 1$ on the L-shape, with $u = 0$ on the boundary. The mixed flux $\sigma_h$
# has too much energy, and a continuous $u_h$ too little:
#
# $$ \| \nabla u_h \|^2 \le \| \nabla u \|^2 = 0.2140758\ldots \le \| \sigma_h \|^2. $$

# +
"""Solve, estimate, mark and refine in your own loop, for a mixed and for a primal method."""

from mpi4py import MPI

import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_amfem as amfem

initial = amfem.gallery.l_shape().domain.mesh


def energy(field: ufl.core.expr.Expr) -> float:
    """The squared L² norm."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.inner(field, field) * ufl.dx)))


# -

# ## The mixed method
#
# A bare mesh will do to start with. From then on `refine` gives a `Domain`.

problem, domain = amfem.MixedPoisson(source=1.0), initial
for _ in range(11):
    solution = amfem.solve(problem, domain)
    estimate = amfem.estimate(solution)
    marked = amfem.mark_dorfler(estimate.eta_squared, theta=0.7)
    domain = amfem.refine(domain, marked)
upper = energy(solution.flux)

# ## A primal method
#
# `mark_dorfler`, `refine` and `transfer` know nothing of mixed methods. Here are continuous linear
# elements, and their textbook indicators as a DG0 function:
#
# $$
# \eta_T^2 = h_T^2 \| f \|_T^2 + \frac{h_T}{2} \| [\partial_n u_h] \|_{\partial T \cap \Omega}^2.
# $$


# +
def solve_primal(f: fem.Function) -> fem.Function:
    """Continuous P1 with u = 0 on the boundary."""
    msh = f.function_space.mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, dofs, V)],
        petsc_options_prefix="primal_",
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True},
    ).solve()


def estimate_primal(u: fem.Function, f: fem.Function) -> fem.Function:
    """The squared indicators h_T² ‖f‖² + h_T ‖[[∂u/∂n]]‖², as a DG0 function."""
    msh = u.function_space.mesh
    eta_squared = fem.Function(fem.functionspace(msh, ("DG", 0)))
    q = ufl.TestFunction(eta_squared.function_space)
    h_T, n = ufl.CellDiameter(msh), ufl.FacetNormal(msh)
    form = h_T**2 * f**2 * q * ufl.dx + ufl.avg(h_T * q) * ufl.jump(ufl.grad(u), n) ** 2 * ufl.dS
    fem.assemble_vector(eta_squared.x.array, fem.form(form))
    eta_squared.x.scatter_reverse(la.InsertMode.add)
    return eta_squared


# -

# The source is a `Function` here, which `transfer` carries from mesh to mesh. Under MPI,
# `rebalance` keeps the cells evenly shared.

# +
domain = amfem.Domain(initial)
f = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
f.x.array[:] = 1
for _ in range(11):
    u = solve_primal(f)
    marked = amfem.mark_dorfler(estimate_primal(u, f), theta=0.7)
    domain = amfem.rebalance(amfem.refine(domain, marked, method="nvb"))
    f = amfem.transfer(f, domain)
lower = energy(ufl.grad(u))

if MPI.COMM_WORLD.rank == 0:
    print(f"{lower:.6f} <= energy <= {upper:.6f}")
amfem.plot.field({"u": u}, path="output/by_hand.png", contours=10)
# -

# ## What to expect
#
# The two energies enclose the true one, and agree with it to three digits. To keep your solver but
# leave the loop to the package, see [the elastic bracket](demo_elasticity.py).

assert 0.2138 < lower < 0.214075802687 < upper < 0.2143
