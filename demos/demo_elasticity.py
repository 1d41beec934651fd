# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Your own problem: an elastic bracket
#
# The adaptive loop needs two things of a problem: a solver and an estimator. This demo writes both
# in plain DOLFINx, and `CustomProblem` adds marking, refinement with tags, load balancing, the
# history, pictures and ParaView files. It runs unchanged under `mpiexec`.
#
# ## The problem
#
# A steel bracket $\Omega = (-1, 1)^2 \setminus [0, 1]^2$ in plane strain is clamped along its top,
# $\Gamma_D$. A traction $g$ pulls down the end of its arm, and the rest is free, with $g = 0$:
#
# $$
# -\nabla \cdot \sigma(u) = 0 \text{ in } \Omega, \quad u = 0 \text{ on } \Gamma_D, \quad
# \sigma(u) n = g \text{ on } \Gamma_N, \qquad
# \sigma(u) = 2 \mu \varepsilon(u) + \lambda \operatorname{tr} \varepsilon(u) I.
# $$
#
# At the re-entrant corner the stress grows like $r^{-0.456}$. That holds uniform refinement to an
# error of $N^{-0.27}$ in $N$ unknowns, where quadratic elements could give $N^{-1}$.

# +
"""Linear elasticity on the L-shape, as a CustomProblem."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import avg, div, dS, dx, grad, inner, jump

import dolfinx_amfem as amfem

E, NU, LOAD = 210e9, 0.3, 1e6  # Pa, 1, Pa
MU, LAMBDA = E / (2 + 2 * NU), E * NU / ((1 + NU) * (1 - 2 * NU))
TRACTION = ufl.as_vector([0, -LOAD])


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Hooke's law."""
    return 2 * MU * ufl.sym(grad(u)) + LAMBDA * div(u) * ufl.Identity(2)


# -

# ## The domain
#
# Tags are given once, on the initial mesh, and pass to every later one. Where they overlap,
# `domain.facet_tags` shows the last.


def bracket() -> amfem.Domain:
    """The L-shape with the three parts of its boundary."""
    return amfem.Domain(amfem.gallery.l_shape().domain.mesh).tag_boundary(
        free=lambda x: True,
        clamp=lambda x: np.isclose(x[1], 1),
        end=lambda x: np.isclose(x[0], 1),
    )


# ## Solve
#
# Find $u_h$ in the quadratic Lagrange space such that, for all $v$ that vanish on $\Gamma_D$,
#
# $$ \int_\Omega \sigma(u_h) : \nabla v \, dx = \int_{\Gamma_N} g \cdot v \, ds. $$
#
# Each level has its own mesh, so everything is built from `domain`. The function returns its
# fields by name. A number among them is shown with the result: here the mean deflection of the end.


def solve(domain: amfem.Domain) -> dict[str, fem.Function | float]:
    """The displacement on one mesh."""
    tags, names = domain.facet_tags, domain.facet_names
    V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.ds(domain=domain.mesh, subdomain_data=tags)
    clamped = fem.locate_dofs_topological(V, 1, tags.find(names["clamp"]))
    u_h = LinearProblem(
        inner(stress(u), grad(v)) * dx,
        inner(TRACTION, v) * ds(names["end"]),
        bcs=[fem.dirichletbc(np.zeros(2), clamped, V)],
        petsc_options_prefix="bracket_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    ).solve()
    deflection = fem.assemble_scalar(fem.form(-u_h[1] * ds(names["end"])))
    return {"displacement": u_h, "deflection": domain.mesh.comm.allreduce(deflection, MPI.SUM)}


# ## Estimate
#
# The residual indicator of a cell $T$ of diameter $h_T$ measures the forces out of balance:
#
# $$
# \mu \, \eta_T^2 = h_T^2 \| \nabla \cdot \sigma(u_h) \|_T^2
# + \frac{h_T}{2} \| [\sigma(u_h) n] \|_{\partial T \setminus \partial \Omega}^2
# + h_T \| g - \sigma(u_h) n \|_{\partial T \cap \Gamma_N}^2.
# $$
#
# A test function $w$ that is constant on cells shares these integrals out among them.


def estimate(domain: amfem.Domain, fields: dict[str, fem.Function]) -> ufl.Form:
    """The squared indicators."""
    mesh, names = domain.mesh, domain.facet_names
    w = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))) / MU
    sigma, h_T, n = stress(fields["displacement"]), ufl.CellDiameter(mesh), ufl.FacetNormal(mesh)
    ds = ufl.ds(domain=mesh, subdomain_data=domain.facet_tags)
    return (
        h_T**2 * inner(div(sigma), div(sigma)) * w * dx
        + inner(jump(sigma, n), jump(sigma, n)) * avg(h_T * w) * dS
        + h_T * inner(TRACTION - sigma * n, TRACTION - sigma * n) * w * ds(names["end"])
        + h_T * inner(sigma * n, sigma * n) * w * ds(names["free"])
    )


# ## Adapt
#
# `order` only sets the slope that the convergence plot compares with. Marking with $\theta = 1$
# refines everywhere.


# +
def main(output: Path = Path("output")) -> dict[str, amfem.Result]:
    """Refine adaptively and uniformly, to about the same size."""
    problem = amfem.CustomProblem(solve, estimate, order=2, name="P2 elasticity")
    runs = {
        label: amfem.adapt(problem, bracket(), theta=theta, max_dofs=25_000)
        for label, theta in (("adaptive", 0.6), ("uniform", 1.0))
    }
    amfem.plot.convergence(runs, output / "elasticity_convergence.png")
    amfem.plot.mesh(runs["adaptive"], output / "elasticity_mesh.png")
    amfem.plot.field(runs["adaptive"], "displacement", output / "elasticity_displacement.png")
    amfem.write(output / "elasticity.pvd", runs["adaptive"])
    if MPI.COMM_WORLD.rank == 0:
        for label, run in runs.items():
            print(f"{label}: the end sinks by {1e3 * run.solution.numbers['deflection']:.5f} mm")
    adaptive, uniform = (run.solution.numbers["deflection"] for run in runs.values())
    assert uniform < adaptive < 1.005 * uniform  # conforming elements are too stiff
    assert runs["uniform"].estimate.eta > 15 * runs["adaptive"].estimate.eta
    return runs


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
# -

# ## What to expect
#
# With about 25,000 unknowns the uniform run ends at $\eta = 5.6$ and the adaptive one near 0.3, on
# the optimal slope. The end of the arm sinks by 0.20948 mm, of which uniform refinement finds
# 0.20908 mm. The mesh gathers at the re-entrant corner, and at the ends of the clamp and the load.
