# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Heat loss through a thermal bridge
#
# This tutorial solves case 2 of ISO 10211, a test for programs that compute heat flow in buildings.
# It shows Robin conditions, several materials and pictures of a thin section.
#
# ## The problem
#
# A piece of roof, 500 mm long and 47.5 mm thick, is insulation between concrete and a sheet of
# aluminium. At the left the sheet is bent up to a wooden batten, and conducts heat past the
# insulation. The heat flux $\sigma$ and the temperature $u$ satisfy
#
# $$
# \sigma = -K \nabla u, \qquad \nabla \cdot \sigma = 0, \qquad
# \sigma \cdot n = h \, (u - u_\text{out}) \text{ on top and below},
# $$
#
# and the two ends are adiabatic. The air is at 20 °C below and 0 °C above, behind surface
# resistances $1/h$ of 0.11 and 0.06 m²K/W.
#
# ## The domain
#
# Fifteen boxes are enough to hold the materials. Some are over 300 times as long as thick, which
# [the default refinement](../docs/meshes.md#refinement) mends where it matters.

# +
"""The thermal bridge of ISO 10211, case 2."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_amfem as amfem

MM = 1e-3
is_root = MPI.COMM_WORLD.rank == 0

grid = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 5]], [3, 5])
for axis, lines in enumerate([[0, 1.5, 15, 500], [0, 1.5, 35, 36.5, 41.5, 47.5]]):
    grid.geometry.x[:, axis] = MM * np.interp(grid.geometry.x[:, axis], range(len(lines)), lines)


def aluminium(points: np.ndarray) -> np.ndarray:
    """The sheet, its web and its flange."""
    x, y = points[:2] / MM
    return (y < 1.5) | ((x < 1.5) & (y < 36.5)) | ((x < 15) & (y > 35) & (y < 36.5))


domain = amfem.Domain(grid).tag_cells(
    concrete=lambda x: x[1] > 41.5 * MM,
    wood=lambda x: (x[0] < 15 * MM) & (x[1] > 36.5 * MM) & (x[1] < 41.5 * MM),
    aluminium=aluminium,
)
domain = domain.tag_boundary(
    outside=lambda x: np.isclose(x[1], 47.5 * MM), room=lambda x: np.isclose(x[1], 0)
)
# -

# ## Solve for the heat loss
#
# `permeability` is the conductivity in W/(m K), and the key `...` stands for the cells that are
# left: the insulation. `robin` takes a pair $(h, u_\text{out})$ for each tag.

problem = amfem.MixedPoisson(
    permeability={"concrete": 1.15, "wood": 0.12, "aluminium": 230.0, ...: 0.029},
    robin={"outside": (1 / 0.06, 0.0), "room": (1 / 0.11, 20.0)},
    neumann=0.0,
    degree="auto",
)
result = amfem.adapt(problem, domain, goal=amfem.FlowRate("outside"), rtol=1e-5)
if is_root:
    print(f"The heat loss is between {result.goal.lower:.4f} and {result.goal.upper:.4f} W/m.")

# ## Temperatures
#
# The standard lists nine temperatures, and allows each to be off by 0.1 K.

listed = {
    (0, 47.5): 7.1,
    (500, 47.5): 0.8,
    (0, 41.5): 7.9,
    (15, 41.5): 6.3,
    (500, 41.5): 0.8,
    (0, 36.5): 16.4,
    (15, 36.5): 16.3,
    (0, 0): 16.8,
    (500, 0): 18.3,
}
temperatures = result.solution.potential_at(MM * np.array(list(listed)))
if is_root:
    for (x, y), found in zip(listed, temperatures, strict=True):
        print(f"({x:3}, {y:4}) mm: {found:5.2f} °C, listed {listed[x, y]:4}")

# ## Pictures
#
# True to scale, the section is a sliver. `exaggeration` stretches it upward. The isotherms are 1 K
# apart, and they crowd in the batten above the aluminium.

style = {"contours": range(1, 20), "label": "Temperature (°C)", "cmap": "plasma", "title": ""}
amfem.plot.potential(
    result, "output/bridge_temperature.png", exaggeration=5, length_unit="m", **style
)

# These zoom in on the bridge, true to scale. Thin black lines part the materials.

near = {"zoom": ((0, 80 * MM), (0, 47.5 * MM)), "length_unit": "m"}
amfem.plot.potential(result, "output/bridge_isotherms.png", contour_labels=True, **style, **near)
amfem.plot.mesh(result, "output/bridge_mesh.png", **near)

# ## What to expect
#
# The heat loss is 9.491 W/m, where the standard asks for 9.5 ± 0.1, and all nine temperatures are
# within its margin. The geometry and the listed values have not been checked against the
# standard's text. Do that before you use this as a validation.

assert result.converged and 9.4 < result.goal.lower < result.goal.upper < 9.6
assert np.allclose(temperatures, list(listed.values()), rtol=0, atol=0.1)
