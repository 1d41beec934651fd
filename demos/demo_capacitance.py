# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A capacitance matrix
#
# This tutorial finds the capacitances of two coupled strips, with bounds for each entry, from one
# run. It shows the goal `Conductances`, and conductors of no thickness.
#
# ## The problem
#
# Two strips, 1 mm wide and 0.5 mm apart, lie midway between two grounded planes 2 mm apart. The
# dielectric has $\varepsilon_r = 4.4$. With the permittivity for $K$, the flux $\sigma$ is the
# displacement field:
#
# $$
# \sigma = -\varepsilon \nabla u, \qquad \nabla \cdot \sigma = 0.
# $$
#
# $C_{ij}$ is the charge on conductor $i$, per metre of line, when conductor $j$ has 1 V and all
# others are grounded.
#
# ## The domain
#
# The grid has lines through the edges of the strips. It ends over 12 mm to each side, where the
# field has died out. `cut` turns the strips' facets into boundary, with a side above and one below.

# +
"""The capacitance matrix of a coupled stripline."""

from mpi4py import MPI

import numpy as np
from scipy.constants import epsilon_0
from scipy.special import ellipk

import dolfinx_amfem as amfem

MM = 1e-3
WIDTH, GAP, HEIGHT, EPSILON = 1 * MM, 0.5 * MM, 2 * MM, 4.4 * epsilon_0

right = GAP / 2 + WIDTH * np.arange(13)
grid = amfem.Domain.from_grid([*-right[::-1], *right], [-HEIGHT / 2, 0, HEIGHT / 2])


def on_strip(x: np.ndarray, side: int) -> np.ndarray:
    """The left strip for side = −1, and the right one for 1."""
    return (x[1] == 0) & (abs(side * x[0] - (GAP + WIDTH) / 2) < 0.501 * WIDTH)


domain = grid.tag_facets(left=lambda x: on_strip(x, -1), right=lambda x: on_strip(x, 1))
domain = domain.cut("left").cut("right")
# -

# ## One run for the whole matrix
#
# The conductors must be Dirichlet boundary, but their voltages do not matter to the matrix. Here
# they are those of a differential signal, which is the field that `result.solution` will have.

problem = amfem.MixedPoisson(
    permeability=EPSILON, dirichlet={"left": 1.0, "right": -1.0, ...: 0.0}, degree="auto"
)
result = amfem.adapt(problem, domain, goal=amfem.Conductances(["left", "right"]), rtol=1e-5)
C = result.goal

# The diagonal is positive and the coupling negative. The even and the odd mode of the line have
# the capacitances $C_{11} + C_{12}$ and $C_{11} - C_{12}$, whose bounds follow from the entries'.

even = C.lower[0, 0] + C.lower[0, 1], C.upper[0, 0] + C.upper[0, 1]
odd = C.lower[0, 0] - C.upper[0, 1], C.upper[0, 0] - C.lower[0, 1]
if MPI.COMM_WORLD.rank == 0:
    print(f"C in pF/m, each within {1e12 * (C.upper - C.value).max():.1e}:\n{1e12 * C.value}")
    for name, (lower, upper) in {"even": even, "odd": odd}.items():
        print(f"The {name} mode has between {1e12 * lower:.4f} and {1e12 * upper:.4f} pF/m.")

# ## Pictures
#
# The field is singular at the four edges of the strips, and the mesh is graded towards them.

near = {"zoom": ((-2.5 * MM, 2.5 * MM), (-HEIGHT / 2, HEIGHT / 2)), "length_unit": "m"}
style = {"contours": np.linspace(-0.9, 0.9, 10), "label": "Potential (V)", "cmap": "coolwarm"}
amfem.plot.potential(result, "output/stripline_potential.png", title="", **style, **near)
amfem.plot.mesh(result, "output/stripline_mesh.png", **near)

# ## What to expect
#
# A conformal map gives both modes in closed form, as $4 \varepsilon K(k) / K(k')$ with complete
# elliptic integrals. The brackets hold those values.

inner, outer = np.tanh(np.pi * np.array([WIDTH, WIDTH + GAP]) / (2 * HEIGHT))
for (lower, upper), k in ((even, inner * outer), (odd, inner / outer)):
    assert lower < 4 * EPSILON * ellipk(k**2) / ellipk(1 - k**2) < upper
assert result.converged
