"""Thin, anisotropic and heterogeneous ground.

In each, u = 1 on "inlet" and u = 0 on "outlet", with no flow elsewhere. The energy is then the true
flow rate Q, the computed Q_h lies below it, and the flux's relative error is √(1 − Q_h / Q).
"""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_amfem.mesh.domain import Domain
from dolfinx_amfem.mesh.locators import Locator
from dolfinx_amfem.problems.poisson.problem import MixedPoisson

from .example import Example

# The flow that spreads beyond the end of an electrode, in a long strip of width 1.
_FRINGE = 2 * math.log(2) / math.pi


def strip(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """A layer of 100 × 1 in 4 × 4 boxes, fed from below and drained through half of its top."""
    return _half_covered(comm, 100, 1.0, 50 + _FRINGE)


def anisotropic_square(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """As `strip`, but on the unit square and with K = diag(0.001, 1)."""
    return _half_covered(comm, 1, np.diag([1e-3, 1]), 0.5 + 1e-3**0.5 * _FRINGE)


def thin_aquifer(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """A layer of 1000 × 1000 × 20, between a river at one side and a lake on top."""
    return _river_and_lake(comm, [1000, 1000, 20], [16, 16, 4], 1.0)


def anisotropic_cube(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """As `thin_aquifer`, but on the unit cube and with K = diag(1000, 1000, 1)."""
    return _river_and_lake(comm, [1, 1, 1], [8, 8, 8], np.diag([1000.0, 1000, 1]))


def lognormal(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Example:
    """Flow along x through 16 × 16 × 8 unit cubes, whose log₁₀ K is normal with deviation 1.5."""
    k = 10 ** np.random.default_rng(0).normal(0, 1.5, (8, 16, 16))
    box = _box(comm, [16, 16, 8], [16, 16, 8])
    K = fem.Function(fem.functionspace(box, ("DG", 0)), name="permeability")
    K.interpolate(lambda x: k[tuple(x[::-1].astype(int))])
    return _driven(box, K, lambda x: x[0] < 1e-6, lambda x: x[0] > 16 - 1e-6)


def _box(comm: MPI.Intracomm, size: Sequence[float], counts: Sequence[int]) -> mesh.Mesh:
    create = mesh.create_box if len(size) == 3 else mesh.create_rectangle
    return create(comm, [np.zeros(len(size)), np.array(size, float)], counts)


def _driven(
    box: mesh.Mesh, K: Any, inlet: Locator, outlet: Locator, flow: float | None = None
) -> Example:
    problem = MixedPoisson(permeability=K, dirichlet={"inlet": 1.0, "outlet": 0.0}, neumann=0.0)
    return Example(Domain(box).tag_boundary(inlet=inlet, outlet=outlet), problem, energy=flow)


def _half_covered(comm: MPI.Intracomm, length: float, K: Any, flow: float) -> Example:
    return _driven(
        _box(comm, [length, 1], [4, 4]),
        K,
        lambda x: x[1] < 1e-9,
        lambda x: (x[1] > 1 - 1e-9) & (x[0] < 0.51 * length),
        flow,
    )


def _river_and_lake(
    comm: MPI.Intracomm, size: Sequence[float], counts: Sequence[int], K: Any
) -> Example:
    return _driven(
        _box(comm, size, counts),
        K,
        lambda x: (x[0] < 1e-9) & (x[2] > 0.499 * size[2]),
        lambda x: (x.T / size > [0.749, 0.499, 1 - 1e-9]).all(axis=1),
    )
