"""Needles that end at marked cells."""

import numpy as np
import pytest
from support import COMM, assert_holds, grid

from dolfinx_amfem import FlowRate, MixedPoisson
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.refinement.needles import with_needles


@pytest.mark.parametrize(("metric", "added"), [([1], 2), ([1e-4, 0, 0, 1], 0)])
def test_only_the_needles_that_touch_are_added(metric, added):
    """Of three boxes in a row, the first is square. In the second metric so is the next."""
    mesh = state_of(grid([0, 1, 101, 201], [0, 1])).mesh
    x = mesh.geometry.midpoints(slice(mesh.num_owned))[:, 0]
    marked = np.flatnonzero(x < 1)
    cells = with_needles(mesh, marked, np.tile(np.array(metric, float), (len(mesh.cells), 1)))
    assert COMM.allreduce(len(cells)) == 2 + added and (x[cells] < 101).all()


def test_plain_steps_do_not_stall_beside_them():
    """The left half of this strip has next to no indicator, yet holds up the right half."""
    domain = grid(np.linspace(-5e3, 5e3, 5), np.linspace(0, 1, 5))
    domain = domain.tag_boundary(outlet=lambda x: (x[1] == 1) & (x[0] <= 0))
    problem = MixedPoisson(0.0, 1.0, {"ymin": 1.0, "outlet": 0.0}, 0.0, degree=2)
    exact = 5e3 + 2 * np.log(2) / np.pi
    assert_holds(problem, domain, FlowRate("outlet"), exact, 1e-5, max_dofs=20_000)
