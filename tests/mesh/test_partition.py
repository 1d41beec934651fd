"""Where the ranks' parts meet."""

import numpy as np
import pytest
from support import COMM, grid

import dolfinx_amfem as amfem
from dolfinx_amfem.mesh.domain import state_of


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_layers_are_not_cut_apart(dim):
    """A cut between the layers would touch fewer cells, but part their strong ties."""
    axes = [5e6 + np.linspace(0, 1000, 7)] * (dim - 1) + [np.linspace(0, 1, 25)]
    mesh = state_of(amfem.rebalance(grid(*axes))).mesh
    heights = mesh.geometry.midpoints(slice(mesh.num_owned))[:, dim - 1]
    assert heights.min() < 0.1 and heights.max() > 0.9
    assert COMM.size * mesh.num_owned < 1.1 * mesh.cell_map.size_global
