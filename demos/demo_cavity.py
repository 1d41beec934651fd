# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The resonances of a cavity
#
# This tutorial computes the lowest resonant frequencies of an L-shaped metal cavity with
# `CavityModes`, first empty and then half filled with a dielectric. It refines the mesh for all of
# them at once.
#
# ## The problem
#
# In a cavity with perfectly conducting walls, the electric field of a resonance solves
#
# $$
# \operatorname{curl} \operatorname{curl} E = \lambda \varepsilon E, \quad
# \operatorname{div} \varepsilon E = 0 \text{ in } \Omega, \qquad
# E \times n = 0 \text{ on } \partial \Omega,
# $$
#
# and its frequency is $c \sqrt{\lambda} / 2 \pi$. The curl alone has a huge kernel, the gradients,
# which hides the small eigenvalues. `CavityModes` holds the divergence at zero, and so finds only
# the resonances.
#
# The cavity is $\big( (-s, s)^2 \setminus [0, s]^2 \big) \times (0, s)$ with $s = 10$ cm. Its
# eigenvalues for $\varepsilon = 1$ are known from M. Dauge's benchmarks for Maxwell's equations.

# +
"""The lowest resonances of a thick L, in SI units."""

from mpi4py import MPI

import numpy as np
from scipy.optimize import brentq

import dolfinx_amfem as amfem

SIDE, LIGHT = 0.1, 299_792_458.0  # m, m/s
PTFE = 2.1  # its relative permittivity
KNOWN = np.array([9.63972384, 11.34522623, 13.40363577, 15.19725193]) / SIDE**2


def cavity() -> amfem.Domain:
    """A box less a quarter, whose lower half is tagged."""
    across, active = np.linspace(-SIDE, SIDE, 5), np.ones((4, 4, 2), bool)
    active[2:, 2:] = False
    domain = amfem.Domain.from_grid(across, across, [0, SIDE / 2, SIDE], active=active)
    return domain.tag_cells(lower=lambda x: x[2] < SIDE / 2)


def gigahertz(eigenvalues: np.ndarray) -> np.ndarray:
    """The frequencies of some eigenvalues."""
    return LIGHT * np.sqrt(eigenvalues) / (2e9 * np.pi)


# -

# ## The empty cavity
#
# The field of the second resonance is singular along the re-entrant edge, and the estimate, a sum
# over all the modes, refines there.

# +
problem = amfem.CavityModes(4, degree=2)
result = amfem.adapt(problem, cavity(), max_dofs=12_000)

found = result.solution.frequencies / 1e9
if MPI.COMM_WORLD.rank == 0:
    for ours, known in zip(found, gigahertz(KNOWN), strict=True):
        print(f"{ours:.4f} GHz, known: {known:.4f} GHz")

amfem.plot.field(result, "mode_1", "output/cavity.png", cut=("z", 0.49 * SIDE), length_unit="m")
amfem.write("output/cavity.pvd", result)
# -

# The frequencies are 1.48, 1.61, 1.75 and 1.86 GHz, each within 0.2 % of the known one. The picture
# shows the second mode halfway up. It meets the walls at right angles, and peaks at the edge.

assert np.allclose(found, gigahertz(KNOWN), rtol=2e-3)

# ## With a dielectric
#
# A layer of PTFE in the lower half lowers each frequency. With `near` we ask for the one resonance
# that lies nearest to 1.2 GHz.
#
# The layers let us check it. The lowest mode keeps its shape across the L, with the eigenvalue
# $\kappa^2 = 9.6397 / s^2$, and has the vertical wave number
# $k_i = (\varepsilon_i \lambda - \kappa^2)^{1/2}$ in each layer. They fit together where
# $\sum_i (k_i / \varepsilon_i) \tan (k_i s / 2) = 0$.

# +
problem = amfem.CavityModes(1, permittivity={"lower": PTFE}, near=1.2e9, degree=2)
loaded = amfem.adapt(problem, cavity(), max_dofs=6_000)


def mismatch(eigenvalue: float) -> float:
    """That sum."""
    epsilon = np.array([PTFE, 1])
    k = np.emath.sqrt(epsilon * eigenvalue - KNOWN[0])
    return (k / epsilon * np.tan(k * SIDE / 2)).sum().real


ours = loaded.solution.frequencies[0] / 1e9
exact = gigahertz(brentq(mismatch, KNOWN[0] / PTFE, 0.9 * KNOWN[0]))
if MPI.COMM_WORLD.rank == 0:
    print(f"{ours:.4f} GHz, exact: {exact:.4f} GHz")
# -

# ## What to expect
#
# The dielectric takes the lowest resonance from 1.48 to 1.20 GHz, again within 0.2 %.

assert np.isclose(ours, exact, rtol=2e-3)
