"""The reservoirs whose permeability is public data, for tests and benchmarks."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_amfem as amfem


def grid(*axes):
    """The simplices of a tensor grid with these coordinates."""
    counts = [len(axis) - 1 for axis in axes]
    create = mesh.create_box if len(axes) == 3 else mesh.create_rectangle
    msh = create(MPI.COMM_WORLD, [[0] * len(axes), counts], counts)
    for i, axis in enumerate(axes):
        msh.geometry.x[:, i] = np.asarray(axis)[np.rint(msh.geometry.x[:, i]).astype(int)]
    return msh


def along(name, axes, K):
    """A unit drop from "inlet" to "outlet", along the axis of a name."""
    axis, domain = "xyz".index(name), amfem.Domain.from_grid(*axes, K=K)
    domain = domain.tag_boundary(
        inlet=lambda x: x[axis] == axes[axis][0], outlet=lambda x: x[axis] == axes[axis][-1]
    )
    return amfem.MixedPoisson(0.0, domain.fields["K"], {"inlet": 1.0, "outlet": 0.0}, 0.0), domain


def blocks(k, axes, vertical_share):
    """Flow along x through blocks of horizontal permeability k[z, y, x]."""
    return along("x", axes, np.multiply.outer(k.T, np.diag([1, 1, vertical_share])))


def spe9(path):
    depths = np.cumsum([0, 20, 15, 26, 15, 16, 14, 8, 8, 18, 12, 19, 18, 20, 50, 100])
    axes = [300 * np.arange(25), 300 * np.arange(26), depths]
    return blocks(np.loadtxt(path).reshape(15, 25, 24), axes, 0.01)


def spe10(path):
    """The last layer of the file on its native grid, with the flow along its long side."""
    values = np.loadtxt(path).reshape(-1, 220, 60)[-1]
    return along("y", [20 * np.arange(61), 10 * np.arange(221)], values.T)


def spe10_slab(path):
    k = np.loadtxt(path).reshape(2, 220, 60)[:, :110]
    return blocks(k, [20 * np.arange(61), 10 * np.arange(111), 2 * np.arange(3)], 0.1)
