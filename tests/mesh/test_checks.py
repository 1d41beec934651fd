"""Meshes that cannot be solved on are refused on every rank."""

import numpy as np
import pytest
from dolfinx import mesh
from support import COMM, box, create_mesh

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mesh.create_unit_interval(COMM, 4), "interval"),
        (lambda: create_mesh(np.eye(3), [[0, 1, 2]]), "surface embedded"),
        (lambda: box(2, 2, dtype=np.float32), "single precision"),
        (
            lambda: create_mesh([[0, 0], [0.1, 0.3], [0.3, 0.9], [1, 0]], [[0, 1, 2], [0, 2, 3]]),
            r"at \(0.1333.*degenerate",
        ),
        (
            lambda: create_mesh([[0, 0], [1, 0], [0, 1], [0.2, 0.2]], [[0, 1, 2], [1, 2, 3]]),
            "overlap",
        ),
        (lambda: "channel.msh", "read_domain"),
    ],
)
def test_meshes(make, message):
    msh = make()
    with pytest.raises((ValueError, TypeError), match=message):
        amfem.solve(MixedPoisson(1.0), msh)
