# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Three dimensions: the Fichera corner
#
# Nothing changes in 3D but the mesh. This tutorial also chooses the rule of refinement, and looks
# inside the domain.
#
# ## The problem
#
# $$
# \sigma = -\nabla u, \quad \nabla \cdot \sigma = 1 \text{ in } \Omega = (-1, 1)^3 \setminus
# [0, 1]^3, \qquad u = 0 \text{ on } \partial \Omega.
# $$
#
# The flux is singular along the three re-entrant edges and at the point where they meet.

# +
"""The Fichera corner, refined by newest vertex bisection."""

from importlib.util import find_spec

from mpi4py import MPI

import numpy as np

import dolfinx_amfem as amfem

domain = amfem.gallery.fichera().domain
problem = amfem.MixedPoisson(source=1.0, dirichlet=0.0)
# -

# ## Adapt
#
# Newest vertex bisection is the rule that [the optimality theorem](../docs/theory.md) assumes. The
# lowest Raviart–Thomas element can at best give $\eta \sim N^{-1/3}$ in $N$ unknowns.

result = amfem.adapt(problem, domain, tol=0.2, refinement="nvb")
amfem.plot.convergence(result, "output/fichera_convergence.png")

late = [(record.dofs, record.eta) for record in result.history if record.dofs > 10_000]
rate = -np.polyfit(*np.log(late).T, 1)[0]
if MPI.COMM_WORLD.rank == 0:
    print(f"Past 10,000 unknowns the rate is {rate:.2f}.")

# ## Look inside
#
# Flat pictures show a plane through the domain. This one crosses the vertical re-entrant edge.
# With [PyVista](../docs/pictures.md#bodies-in-3d), `surface` shows the body.

amfem.plot.potential(result, "output/fichera_potential.png", cut=("z", 0.3))
if find_spec("pyvista"):
    amfem.plot.surface(result, "flux", "output/fichera_flux.png", direction=(4, 3, 2.5), edges=True)

# ## What to expect
#
# The rate is near 1/3, and the smallest cells lie along the edge.

assert result.converged and abs(rate - 1 / 3) < 0.04
