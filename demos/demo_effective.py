# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # The effective tensor of a fibre array and of a voxel image
#
# This tutorial bounds the conductivity of two periodic materials. It shows `make_periodic` and
# `EffectivePermeability`, on a CAD model and on a raster.
#
# ## The problem
#
# Seen from afar, a material that repeats one cell $Y$ conducts like a uniform one:
#
# $$
# \frac{1}{|Y|} \int_Y \sigma = -K_\text{eff} \, E,
# $$
#
# where $\sigma = -K (\nabla w + E)$ has no divergence, $w$ is periodic, and $E$ is the mean
# gradient. One solve for each axis gives the whole matrix $K_\text{eff}$.
#
# ## A square array of fibres
#
# The fibres fill half the area, and conduct ten times as well as the resin. Opposite sides of the
# cell must have the same facets, which Gmsh's `setPeriodic` sees to.

# +
"""The effective conductivity of a fibre array, and the effective diffusivity of a pore space."""

from mpi4py import MPI

import gmsh
import numpy as np
from scipy.ndimage import gaussian_filter

import dolfinx_amfem as amfem

is_root = MPI.COMM_WORLD.rank == 0

gmsh.initialize(interruptible=False)
if is_root:
    gmsh.option.setNumber("General.Terminal", 0)
    occ, radius = gmsh.model.occ, np.sqrt(0.5 / np.pi)
    square, disc = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, radius, radius)
    _, (_, [(_, fibre)]) = occ.fragment([(2, square)], [(2, disc)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [fibre], name="fibre")
    resin = [tag for _, tag in gmsh.model.getEntities(2) if tag != fibre]
    gmsh.model.addPhysicalGroup(2, resin, name="resin")
    curves = {tuple(np.round(occ.getCenterOfMass(1, c)[:2], 6)): c for _, c in occ.getEntities(1)}
    for axis, period in enumerate(np.eye(2)):
        first, last = (curves[tuple(0.5 + side * period)] for side in (-0.5, 0.5))
        move = np.eye(4)
        move[axis, 3] = 1
        gmsh.model.mesh.setPeriodic(1, [last], [first], move.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.15)
    gmsh.model.mesh.generate(2)
cell = amfem.Domain.from_gmsh(gmsh.model, curved=True).make_periodic((1, 0), (0, 1))
gmsh.finalize()
# -

# The glued cell has no boundary, so the problem needs no conditions. The goal takes only $K$ from
# it. The body force is there for the picture: it makes `result.solution` the field for
# $E = (-1, 0)$, with $w$ as its potential.

problem = amfem.MixedPoisson(
    permeability={"fibre": 10.0, "resin": 1.0}, body_force=(1.0, 0.0), degree=3
)
fibres = amfem.adapt(problem, cell, goal=amfem.EffectivePermeability(), rtol=1e-8)
if is_root:
    print(f"{fibres.goal.lower[0, 0]:.9f} <= K_xx <= {fibres.goal.upper[0, 0]:.9f}")
amfem.plot.flow_net(fibres, "output/effective_fibres.png")

# ## A voxel image
#
# Smoothed noise stands for a scan of a rock here, with voxels of 2 µm. A solute diffuses through
# the pores, which are the active blocks. `neumann=0.0` closes their walls. Where a pore meets a
# grain across a side of the image, that is a wall too.

# +
noise = gaussian_filter(np.random.default_rng(0).normal(size=(12, 12, 12)), 1.5, mode="wrap")
is_pore = noise > np.median(noise)
planes = 2e-6 * np.arange(13)
image = amfem.Domain.from_grid(planes, planes, planes, active=is_pore)
image = image.make_periodic(*planes[-1] * np.eye(3))

problem = amfem.MixedPoisson(permeability=1.0, neumann=0.0, degree=2)
rock = amfem.adapt(problem, image, goal=amfem.EffectivePermeability(), rtol=0.02)
# -

# The bounds hold for each entry, and also as matrices. So the principal values lie between the
# eigenvalues of `lower` and of `upper`.

least, most = np.linalg.eigvalsh([rock.goal.lower, rock.goal.upper])
if is_root:
    print(rock.goal.value)
    for low, high in zip(least, most, strict=True):
        print(f"A principal value of D_eff / D is between {low:.4f} and {high:.4f}.")

# ## What to expect
#
# Rayleigh's multipole method gives 2.415467380187 for the fibres, in every direction. The pores
# fill half the rock, so straight ones would give 0.5 along them. These give less, and unlike values
# in unlike directions. The bounds are for the voxels as they are, with their stairs.

assert fibres.converged and rock.converged
exact = 2.415467380187 * np.eye(2)
assert (fibres.goal.lower <= exact).all() and (exact <= fibres.goal.upper).all()
assert 0 < least[0] < most[0] < least[-1] < most[-1] < 0.5
