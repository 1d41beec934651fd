"""The four steps by hand, inside an ordinary DOLFINx script.

`mark_dorfler`, `refine` and `transfer` know nothing of mixed methods. The first loop here drives
the package's own solver and estimator; the second a primal P1 problem with the textbook residual
estimator, whose source is a `Function` that is carried from mesh to mesh.

Both solve −Δu = 1 on the L-shape. Expect their energies to close in on 0.2140758 from the two
sides: the mixed one from above and the primal one from below.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_amfem as amfem


def energy(field: ufl.core.expr.Expr) -> float:
    """The squared L² norm."""
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.inner(field, field) * ufl.dx)))


def mixed_loop(msh: mesh.Mesh, steps: int) -> float:
    """Start from a bare mesh; from then on `refine` gives a `Domain`."""
    problem, domain = amfem.MixedPoisson(source=1.0), msh
    for _ in range(steps):
        solution = amfem.solve(problem, domain)
        estimate = amfem.estimate(solution)
        marked = amfem.mark_dorfler(estimate.eta_squared, theta=0.7)
        domain = amfem.refine(domain, marked)
    return energy(solution.flux)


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
    """The squared indicators h² ‖f‖² + h ‖[[∂u/∂n]]‖², as a DG0 function."""
    msh = u.function_space.mesh
    eta_squared = fem.Function(fem.functionspace(msh, ("DG", 0)))
    q = ufl.TestFunction(eta_squared.function_space)
    h, n = ufl.CellDiameter(msh), ufl.FacetNormal(msh)
    form = h**2 * f**2 * q * ufl.dx + ufl.avg(h * q) * ufl.jump(ufl.grad(u), n) ** 2 * ufl.dS
    fem.assemble_vector(eta_squared.x.array, fem.form(form))
    eta_squared.x.scatter_reverse(la.InsertMode.add)
    return eta_squared


def primal_loop(msh: mesh.Mesh, steps: int) -> float:
    """The same marking and refinement around your own solver."""
    domain = amfem.Domain(msh)
    f = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    f.x.array[:] = 1
    for _ in range(steps):
        u = solve_primal(f)
        marked = amfem.mark_dorfler(estimate_primal(u, f), theta=0.7)
        domain = amfem.rebalance(amfem.refine(domain, marked, method="nvb"))
        f = amfem.transfer(f, domain)
    return energy(ufl.grad(u))


def main() -> tuple[float, float]:
    """Return the primal and the mixed energy."""
    msh = amfem.gallery.l_shape().domain.mesh
    lower, upper = primal_loop(msh, steps=11), mixed_loop(msh, steps=11)
    if msh.comm.rank == 0:
        print(f"{lower:.6f} <= energy <= {upper:.6f}")
    return lower, upper


if __name__ == "__main__":
    main()
