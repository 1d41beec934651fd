# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A chip on a heat sink
#
# This tutorial finds how much a film of thermal paste heats a chip. It shows a contact resistance,
# which needs no cells of its own.
#
# ## The problem
#
# A silicon chip of 10 × 10 × 1 mm turns 50 W into heat. It sits on a copper plate of 40 × 40 × 4
# mm, whose underside is cooled by water at 25 °C. Between the two lie 50 µm of paste with a
# conductivity of 2.5 W/(m K). The heat flux $\sigma$ is continuous through the paste, but the
# temperature $u$ drops:
#
# $$
# u_\text{chip} - u_\text{plate} = R \, \sigma \cdot n, \qquad
# R = \frac{50\ \mu\text{m}}{2.5\ \text{W/(m K)}} = 2 \cdot 10^{-5}\ \text{m}^2\,\text{K/W}.
# $$
#
# ## The domain
#
# By symmetry a quarter is enough. It takes five boxes, and the paste is just the facets between the
# chip and the plate.

# +
"""The temperature of a chip behind a contact resistance."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

import dolfinx_amfem as amfem

MM, POWER, AREA, PASTE = 1e-3, 50.0, 1e-4, 50e-6 / 2.5

lines, is_solid = MM * np.array([0, 5, 20]), np.zeros((2, 2, 2), bool)
is_solid[:, :, 0] = is_solid[0, 0, 1] = True
domain = amfem.Domain.from_grid(lines, lines, MM * np.array([-4, 0, 1]), active=is_solid)
domain = domain.tag_cells(chip=lambda x: x[2] > 0).tag_facets(
    paste=lambda x: np.isclose(x[2], 0) & (x[:2].max(axis=0) < 5.1 * MM)
)
# -

# ## Solve for the chip's mean temperature
#
# `sheets` gives a `Sheet` to a tag of interior facets. A second run without it has perfect contact.

# +
problem = amfem.MixedPoisson(
    source={"chip": POWER / (AREA * MM)},
    permeability={"chip": 150.0, ...: 400.0},
    robin={"zmin": (5000.0, 25.0)},
    neumann=0.0,
    sheets={"paste": amfem.Sheet(resistance=PASTE)},
    degree=2,
)
goal = amfem.MeanPotential("chip")
result = amfem.adapt(problem, domain, goal=goal, tol=0.005)
perfect = amfem.adapt(replace(problem, sheets=None), domain, goal=goal, tol=0.005, verbose=False)

low, high = result.goal.lower - perfect.goal.upper, result.goal.upper - perfect.goal.lower
heat = 4 * result.solution.flow_rate("paste", direction=(0, 0, -1))
if MPI.COMM_WORLD.rank == 0:
    print(f"The chip is between {result.goal.lower:.3f} and {result.goal.upper:.3f} °C.")
    print(f"The paste adds between {low:.3f} and {high:.3f} K, and passes {heat:.6f} W.")
# -

# ## Pictures
#
# A cut through the middle shows the step in temperature under the chip.

style = {"label": "Temperature (°C)", "cmap": "plasma", "title": "", "length_unit": "m"}
amfem.plot.potential(result, "output/chip_temperature.png", cut=("y", 0.0), contours=24, **style)

# ## What to expect
#
# If the heat crossed the paste evenly, the paste would add $R P / A = 10$ K. It prefers the chip's
# edges, where the plate is cooler, and so the true rise is somewhat larger.

assert result.converged and np.isclose(heat, POWER)
assert PASTE * POWER / AREA < low < high < 10.5
