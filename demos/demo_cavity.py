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
# `HodgeEigenproblem`, and refines the mesh for all of them at once.
#
# ## The problem
#
# In a cavity with perfectly conducting walls, the electric field of a resonance solves
#
# $$
# \operatorname{curl} \operatorname{curl} E = \lambda E, \quad \operatorname{div} E = 0
# \text{ in } \Omega, \qquad E \times n = 0 \text{ on } \partial \Omega,
# $$
#
# and its frequency is $c \sqrt{\lambda} / 2 \pi$. The curl alone has a huge kernel, the gradients,
# which hides the small eigenvalues. The Hodge Laplacian of 1-forms,
#
# $$
# \operatorname{curl} \operatorname{curl} E - \operatorname{grad} \operatorname{div} E = \lambda E,
# $$
#
# with essential conditions, has no such kernel. Each of its modes is either a resonance or the
# gradient of an eigenfunction of the scalar Laplacian, and `is_coclosed` is true for the former.
#
# The cavity is $\big( (-s, s)^2 \setminus [0, s]^2 \big) \times (0, s)$ with $s = 10$ cm. Its
# eigenvalues are known from M. Dauge's benchmarks for Maxwell's equations.

# +
"""The lowest resonances of a thick L, in SI units."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_amfem as amfem

SIDE, LIGHT = 0.1, 299_792_458.0  # m, m/s
KNOWN = np.array([9.63972384, 11.34522623, 13.40363577, 15.19725193]) / SIDE**2


def cavity() -> amfem.Domain:
    """A box less a quarter."""
    box = mesh.create_box(MPI.COMM_WORLD, [[-SIDE, -SIDE, 0], [SIDE, SIDE, SIDE]], [4, 4, 2])
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    kept = cells[mesh.compute_midpoints(box, 3, cells)[:, :2].min(axis=1) < 0]
    return amfem.Domain(mesh.create_submesh(box, 3, kept)[0])


def gigahertz(eigenvalues: np.ndarray) -> np.ndarray:
    """The frequencies of some eigenvalues."""
    return LIGHT * np.sqrt(eigenvalues) / (2e9 * np.pi)


# -

# ## Adapt
#
# The field of the second resonance is singular along the re-entrant edge, and the estimate, a sum
# over all the modes, refines there. We ask for four modes, of which all are resonances here; the
# first gradient comes at $19.5 / s^2$.

# +
problem = amfem.HodgeEigenproblem(1, count=4, degree=2, essential=True)
result = amfem.adapt(problem, cavity(), max_dofs=12_000)

found = gigahertz(result.solution.eigenvalues[result.solution.is_coclosed])
if MPI.COMM_WORLD.rank == 0:
    for ours, known in zip(found, gigahertz(KNOWN), strict=True):
        print(f"{ours:.4f} GHz, known: {known:.4f} GHz")

amfem.plot.field(result, "mode_1", "output/cavity.png", cut=("z", 0.49 * SIDE), length_unit="m")
amfem.write("output/cavity.pvd", result)
# -

# ## What to expect
#
# The frequencies are 1.48, 1.61, 1.75 and 1.86 GHz, each within 0.2 % of the known one. The picture
# shows the second mode halfway up. It meets the walls at right angles, and peaks at the edge.

assert np.allclose(found, gigahertz(KNOWN), rtol=2e-3)
