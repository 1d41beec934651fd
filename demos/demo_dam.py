# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Seepage under a dam with a sheet pile
#
# This tutorial builds a domain with a wall inside it, brackets the seepage, and draws a flow net.
#
# ## The problem
#
# A dam of width $2b = 20$ m stands on a layer of sand of depth $T = 10$ m, over tight rock. A sheet
# pile reaches $s = 5$ m down from the middle of its base. The head $u$ is $H = 6$ m in the
# reservoir and 0 downstream, and in the sand
#
# $$ \sigma = -K \nabla u, \qquad \nabla \cdot \sigma = 0, \qquad K = 10^{-4} \text{ m/s}. $$
#
# For an endless layer, conformal mapping gives the seepage for each metre of the dam's length in
# terms of the complete elliptic integral $\mathrm{K}$ of parameter $m$:
#
# $$
# Q = K H \, \frac{\mathrm{K}(1 - m)}{2 \, \mathrm{K}(m)}, \qquad
# m = \sin^2 \frac{\pi s}{2T} + \cos^2 \frac{\pi s}{2T} \, \tanh^2 \frac{\pi b}{2T}.
# $$

# +
"""Seepage under a dam with a sheet pile, against the closed form."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.special import ellipk

import dolfinx_amfem as amfem

B, T, S, H, K = 10.0, 10.0, 5.0, 6.0, 1e-4
is_root = MPI.COMM_WORLD.rank == 0
# -

# ## Tag, then cut
#
# The mesh needs only to have the pile and the ends of the dam among its edges and vertices.
# `tag_facets` names the facets at all of whose vertices a condition holds, inside the domain too.
# `cut` then slits the mesh along the pile. Its two sides become boundary, and so take the no-flow
# condition. The gap below the pile stays an ordinary section, to measure the flow through.

layer = mesh.create_rectangle(MPI.COMM_WORLD, [[-60, -T], [60, 0]], [24, 2])
domain = amfem.Domain(layer).tag_facets(
    reservoir=lambda x: np.isclose(x[1], 0) & (x[0] < -B + 1e-6),
    tailwater=lambda x: np.isclose(x[1], 0) & (x[0] > B - 1e-6),
    pile=lambda x: np.isclose(x[0], 0) & (x[1] > -S - 1e-6),
    gap=lambda x: np.isclose(x[0], 0) & (x[1] < -S + 1e-6),
)
domain = domain.cut("pile")

# ## Solve for the seepage
#
# The flux is infinite at the tip of the pile and at both ends of the base. The loop finds these
# places by itself.

# +
problem = amfem.MixedPoisson(
    permeability=K, dirichlet={"reservoir": H, "tailwater": 0.0}, neumann=0.0, degree="auto"
)
result = amfem.adapt(problem, domain, goal=amfem.FlowRate("tailwater"), rtol=1e-5)

angle = np.pi * S / (2 * T)
m = np.sin(angle) ** 2 + (np.cos(angle) * np.tanh(np.pi * B / (2 * T))) ** 2
exact = K * H * ellipk(1 - m) / (2 * ellipk(m))
if is_root:
    print(f"{result.goal.lower:.6e} <= Q <= {result.goal.upper:.6e} m²/s; exact: {exact:.6e}")
# -

# ## Ask the solution
#
# A section inside the domain has no outward side, so `flow_rate` takes a direction. `potential_at`
# gives the head at any points: here along the base, where it lifts the dam, and on both sides of
# the pile.

under_pile = result.solution.flow_rate("gap", direction=[1, 0])
places = [-7.5, -2.5, -0.01, 0.01, 2.5, 7.5]
heads = result.solution.potential_at([(x, 0) for x in places])
if is_root:
    print(f"Under the pile: {under_pile:.6e} m²/s")
    for x, head in zip(places, heads, strict=True):
        print(f"Head at x = {x:5} m: {head:.3f} m")

# ## The flow net
#
# With 6 tubes and 20 drops of head, in the ratio $Q / KH$, the meshes of the net are squares. The
# cut is drawn in black. A picture returns its Matplotlib axes on rank 0, so you can draw on them.

near = {"zoom": ((-25, 25), (-T, H + 2)), "length_unit": "m"}
ax = amfem.plot.flow_net(result, tubes=6, contours=20, limits=(0, H), label="Head (m)", **near)
if is_root:
    ax.fill([-B, B, -B + 6, -B], [0, 0, H + 1, H + 1], color="0.6")
    ax.fill_between([-25, -B], 0, H, color="lightblue")
    Path("output").mkdir(exist_ok=True)
    ax.figure.savefig("output/dam_flow_net.png", dpi=150, bbox_inches="tight")

# The mesh has gathered at the three singular points.

amfem.plot.mesh(result, "output/dam_mesh.png", zoom=((-25, 25), (-T, 0)), length_unit="m")

# ## What to expect
#
# The bracket holds the closed form, $1.7902 \cdot 10^{-4}$ m²/s, all of which passes under the
# pile. The head falls by 2.08 m across the pile. Heads at opposite places add up to $H$.

assert result.converged and result.goal.lower < exact < result.goal.upper
assert np.isclose(under_pile, exact, rtol=1e-4, atol=0)
assert np.allclose(heads + heads[::-1], H, atol=1e-3)
