# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # From a mesh file to a flow rate you can trust
#
# Start here. This tutorial reads a mesh, states a flow problem on it and asks for one number to
# five digits. Run it with `make demo`, or as `python demos/demo_channel.py`, also under `mpiexec`.
# Its files go to `output/`.
#
# ## The problem
#
# Water seeps through a channel full of sand. It passes a cylinder, and squeezes under a lens of
# clay that is 10,000 times less permeable. Darcy's law and the conservation of mass tie the flux
# $\sigma$ to the head $u$ and the permeability $K$:
#
# $$ \sigma = -K \nabla u, \qquad \nabla \cdot \sigma = 0. $$
#
# The head is 1 at the inlet and 0 at the outlet, and nothing flows through the rest of the
# boundary. How much water passes?
#
# $$ Q = \int_\text{outlet} \sigma \cdot n \, ds $$
#
# ## Read the mesh
#
# A `Domain` is a mesh with named groups of cells and of facets, its *tags*. Here they are the
# physical groups of a Gmsh file. [Other formats](../docs/files.md) are read by the same call.

# +
"""Darcy flow through a channel, from a Gmsh file to a flow rate with guaranteed digits."""

from pathlib import Path

import numpy as np

import dolfinx_amfem as amfem

domain = amfem.read_domain(Path(__file__).with_name("channel.msh"))
is_root = domain.mesh.comm.rank == 0  # under mpiexec, only one rank should print
if is_root:
    print("Materials:", *domain.cell_names)
    print("Boundaries:", *domain.facet_names)
amfem.plot.mesh(domain, "output/channel_initial_mesh.png")
# -

# ## State the problem
#
# Data is given by tag. `dirichlet` prescribes the head, and `neumann` the outflow, here on all the
# boundary that is left. `degree="auto"` lets the loop choose the element for the digits that you
# will ask for.

problem = amfem.MixedPoisson(
    permeability={"sand": 1.0, "clay": 1e-4},
    dirichlet={"inlet": 1.0, "outlet": 0.0},
    neumann=0.0,
    degree="auto",
)

# ## Solve once
#
# A mixed method conserves mass on any mesh: what enters, leaves. But that does not make the flow
# rate right, and one solve does not tell how many of its digits are.

first = amfem.solve(problem, domain)
inflow, outflow = -first.flow_rate("inlet"), first.flow_rate("outlet")
if is_root:
    print(f"In: {inflow:.8f}, out: {outflow:.8f}")

# ## Ask for the digits
#
# `adapt` solves, finds the cells that spoil the goal most, refines them and solves again. On each
# level it encloses the true $Q$ between two bounds. The column `eta` is half the distance between
# them, and the loop stops when that is at most `rtol` times $Q$.

result = amfem.adapt(problem, domain, goal=amfem.FlowRate("outlet"), rtol=1e-5)
if is_root:
    print(f"{result.goal.lower:.7f} <= Q <= {result.goal.upper:.7f}, {result.converged = }")

# The bounds are [proven](../docs/loop.md#goals), and hold no unknown constant. The mesh shows where
# the error was: at the corners of the lens, where the flux is infinite, and at the cylinder.

amfem.plot.mesh(result, "output/channel_mesh.png")

# ## Mind the geometry
#
# Those bounds hold for the domain in the file, where the cylinder is a polygon. To solve for the
# true circle, say how to move a point onto it, and new vertices will follow. The error of the
# geometry now widens the bracket. That part is an estimate, and no longer a proof.


# +
def onto_cylinder(x: np.ndarray) -> np.ndarray:
    """The nearest points of the circle. Each column of x is a point."""
    centre = np.array([[0.8], [0.5], [0.0]])
    return centre + 0.22 * (x - centre) / np.linalg.norm(x - centre, axis=0)


curved = domain.curve_boundary(cylinder=onto_cylinder)
final = amfem.adapt(problem, curved, goal=amfem.FlowRate("outlet"), rtol=1e-4, verbose=False)
if is_root:
    print(f"With the true circle: {final.goal.lower:.5f} <= Q <= {final.goal.upper:.5f}")
# -

# ## Look at the flow
#
# The same amount of water flows between any two neighbouring streamlines. `final.solution.flux`
# and `.potential` are ordinary DOLFINx functions, and `write` saves them for ParaView.

amfem.plot.flow_net(final, "output/channel_flow_net.png")
amfem.plot.flux(final, "output/channel_flux.png")
amfem.write("output/channel.pvd", final)

# ## What to expect
#
# | Domain | Flow rate |
# |---|---|
# | The file's mesh, solved once | 0.1788 |
# | The file's polygon, adapted | 0.17949 |
# | The true circle, adapted | 0.1785 |
#
# The polygon is smaller than the circle, and so lets 0.6 % more water pass.
#
# To control the error of the whole flux and not of one number, replace the goal by
# `estimator="guaranteed"`, as in [Kellogg's checkerboard](demo_kellogg.py).

assert result.converged and final.converged
assert np.isclose(inflow, outflow, rtol=1e-9) and outflow < result.goal.lower
assert abs(result.goal.value - 0.17949) < 1e-5 and abs(final.goal.value - 0.1785) < 5e-5
