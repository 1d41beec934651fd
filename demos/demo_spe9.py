# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A reservoir in 3D: SPE9
#
# This tutorial brackets the flow through the reservoir of the Ninth SPE Comparative Solution
# Project (Killough, 1995). It is thin, anisotropic and heterogeneous at once.
#
# ```sh
# python demos/demo_spe9.py PERMEABILITY_FILE
# ```
#
# The file holds the 15 × 25 × 24 horizontal permeabilities in millidarcy as plain numbers, x
# fastest and the top layer first. They are the `PERMX` of SPE9 in the Open Porous Media
# initiative's opm-data, under the Open Database License, and do not come with this package.
# Without a file the demo uses a generated field, which is not SPE9. That is what the built manual
# shows.
#
# ## The problem
#
# The reservoir is 7200 × 7500 × 359 ft, in blocks of 300 × 300 ft that are 8 to 100 ft thick. Each
# has its own permeability $k$, and a hundredth of that upward:
#
# $$
# \sigma = -K \nabla u, \qquad \nabla \cdot \sigma = 0, \qquad
# K = k \operatorname{diag}(1, 1, 0.01).
# $$
#
# We leave out the benchmark's dip, wells and phases, and drive one fluid along x by a unit drop of
# the potential. The flow rate $Q$ is then the conductance of the whole reservoir.

# +
"""The flow through the SPE9 reservoir, with a guaranteed bracket."""

import argparse
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter

import dolfinx_amfem as amfem

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", type=Path, help="the permeabilities")
parser.add_argument("--rtol", type=float, default=0.01, help="half the bracket, relative to Q")
given = parser.parse_args()

if given.path:
    k = np.loadtxt(given.path).reshape(15, 25, 24)
else:
    noise = gaussian_filter(np.random.default_rng(9).normal(size=(15, 25, 24)), (0, 1, 2))
    k = np.exp(4 + 1.3 * noise / noise.std())
# -

# ## From a raster to a problem
#
# `from_grid` takes the planes between the blocks, and arrays with x as their first index, so the
# file's are transposed. Each block becomes six tetrahedra, and `K` a DG0 `Function` of 3 × 3
# matrices. The loop reads it from the initial mesh on all later ones.

# +
thicknesses = [20, 15, 26, 15, 16, 14, 8, 8, 18, 12, 19, 18, 20, 50, 100]
planes = [300 * np.arange(25), 300 * np.arange(26), np.cumsum([0, *thicknesses])]
domain = amfem.Domain.from_grid(*planes, K=np.multiply.outer(k.T, np.diag([1, 1, 0.01])))
problem = amfem.MixedPoisson(
    permeability=domain.fields["K"], dirichlet={"xmin": 1.0, "xmax": 0.0}, neumann=0.0
)
# -

# ## Adapt
#
# `rtol` is half the width of the bracket, so 0.01 asks for one of 2 %. No setting depends on the
# shape of the cells or on $K$.

result = amfem.adapt(problem, domain, goal=amfem.FlowRate("xmax"), rtol=given.rtol)
lower, upper = result.goal.lower, result.goal.upper
if MPI.COMM_WORLD.rank == 0:
    print(f"Permeability: {given.path or 'a generated field, not SPE9'}")
    print(f"{lower:,.0f} <= Q <= {upper:,.0f} mD ft: {(upper - lower) / result.goal.value:.2%}")

# The flow keeps to the permeable streaks. The vertical section is stretched to be readable, and its
# z is the depth. The last picture, for which you need PyVista, shows the horizontal permeability.

style = {"log": True, "length_unit": "ft"}
amfem.plot.flux(result, "output/spe9_layer.png", cut=("z", 50), **style)
amfem.plot.flux(result, "output/spe9_section.png", cut=("y", 3700), exaggeration=10, **style)
if find_spec("pyvista"):
    amfem.plot.surface(domain, "K", "output/spe9_k.png", component=(0, 0), log=True, label="mD")

# ## What to expect
#
# For SPE9 itself, the initial mesh gives a bracket of 8 %. Three refinements later, at 1.9 million
# unknowns, the flow rate is between 25,722 and 26,232 mD ft: a bracket of 2 %. That is a long
# run.
#
# For any field, the bracket must meet the classical bounds of a conductance: that of rows of blocks
# which exchange nothing, and that of slices across x which are each at one potential.

conductances = k * np.array(thicknesses)[:, None, None]  # of the blocks, along x
in_rows = (1 / (1 / conductances).sum(axis=2)).sum()
in_slices = 1 / (1 / conductances.sum(axis=(0, 1))).sum()
assert result.converged and in_rows < lower < upper < in_slices
