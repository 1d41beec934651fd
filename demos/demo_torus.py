# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The harmonic field of a torus
#
# A field without curl and divergence that is tangent to the boundary vanishes in a ball. In a solid
# torus one such field is left, which circles the hole: the magnetic field inside a toroidal coil,
# or the steady current in a ring. This tutorial computes it with `HarmonicForms`.
#
# ## The problem
#
# Find $q$ with $\|q\| = 1$ such that
#
# $$
# \operatorname{curl} q = 0, \quad \operatorname{div} q = 0 \text{ in } \Omega, \qquad
# q \cdot n = 0 \text{ on } \partial \Omega.
# $$
#
# For a torus of radii $R$ and $a$ around the $z$-axis, $q = \pm c \, e_\varphi / \rho$, where
# $\rho$ is the distance from the axis and $c^{-2} = 4 \pi^2 (R - \sqrt{R^2 - a^2})$.

# +
"""The harmonic 1-form of a solid torus, computed adaptively."""

from importlib.util import find_spec
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_amfem as amfem

R, A = 1.0, 0.5
# -

# ## The domain
#
# The first mesh is a ring of hexagonal slices. Each slice has six prisms, and each prism three
# tetrahedra. `curve_boundary` then puts every new boundary vertex on the true surface.


# +
def onto_surface(x: np.ndarray) -> np.ndarray:
    """The nearest points of the torus."""
    centre = R * x * [[1], [1], [0]] / np.hypot(x[0], x[1])
    return centre + A * (x - centre) / np.linalg.norm(x - centre, axis=0)


def torus(slices: int = 12) -> amfem.Domain:
    """A coarse solid torus that knows its true boundary."""
    section = R + np.append(0, A * np.exp(2j * np.pi * np.arange(6) / 6))
    turns = np.exp(2j * np.pi * np.arange(slices) / slices)
    points = np.array([[z.real * t.real, z.real * t.imag, z.imag] for t in turns for z in section])
    cells = []
    for i, j in product(range(slices), range(6)):
        triangle = np.sort([0, 1 + j, 1 + (j + 1) % 6])
        prism = np.append(7 * i + triangle, 7 * ((i + 1) % slices) + triangle)
        cells += [prism[:4], prism[1:5], prism[2:]]
    coarse = amfem.Domain.from_arrays(points, cells)
    return coarse.tag_boundary(wall=lambda x: True).curve_boundary(wall=onto_surface)


# -

# ## The error
#
# The sign of $q$ is arbitrary, so we measure the distance to the nearer of $\pm q$.


def error(q_h: fem.Function) -> float:
    """The L² distance from the exact field."""
    x = ufl.SpatialCoordinate(q_h.function_space.mesh)
    c = 1 / (2 * np.pi * (R - (R**2 - A**2) ** 0.5) ** 0.5)
    q = c * ufl.as_vector([-x[1], x[0], 0]) / (x[0] ** 2 + x[1] ** 2)
    forms = (fem.form(ufl.inner(e, e) * ufl.dx(degree=4)) for e in (q - q_h, q + q_h))
    return min(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)) for form in forms) ** 0.5


# ## Adapt
#
# `HarmonicForms(1)` takes no data: the topology decides how many forms there are. A discrete form
# has no curl, but its normal component jumps between cells, and the estimate measures that.

# +
for result in amfem.levels(amfem.HarmonicForms(1), torus(), max_dofs=20_000, verbose=False):
    (q_h,) = result.solution.harmonic_forms
    eta, distance = result.estimate.eta, error(q_h)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{result.solution.dofs:7,} unknowns: estimate {eta:.3f}, error {distance:.3f}")

amfem.plot.field(result, "harmonic_0", "output/torus.png", cut=("z", 0.01))
if find_spec("pyvista"):
    amfem.plot.surface(result, "harmonic_0", "output/torus_body.png", clip=("y", -0.3), edges=True)
amfem.write("output/torus.pvd", result)
# -

# ## What to expect
#
# There is one form. It circles the hole and falls off like $1 / \rho$. With about 20,000 unknowns
# its error is 0.08, and the estimate stays between four and five times the error. That includes
# a term for the slivers between the flat facets and the true surface.

assert distance < 0.1 and 4 < eta / distance < 5
