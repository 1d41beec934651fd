"""Pictures of problems with sheets."""

import numpy as np
import pytest
from support import COMM, box, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import plot


def solved(sheet, dim=2, axis=1):
    domain = sides(box(dim, 2)).tag_facets(sheet=lambda x: np.isclose(x[axis], 0.5))
    problem = amfem.MixedPoisson(
        0.0, 1.0, {"left": 1.0, "right": 0.0}, 0.0, sheets={"sheet": sheet}
    )
    return amfem.solve(problem, domain)


def test_lines_show_the_potential_and_the_flow():
    solution = solved(amfem.Sheet(1.0, 2.0))
    axes = [plot.sheets(solution, name=name) for name in ("potential", "flow", None)]
    if COMM.rank == 0:
        potential, flow, plain = (ax.collections[0] for ax in axes)
        x = np.array(potential.get_segments())
        assert np.allclose(x[..., 1], 0.5) and np.isclose(np.ptp(x[..., 0], axis=1).sum(), 1)
        assert np.allclose(potential.get_array(), 1 - x[..., 0].mean(axis=1))
        assert np.allclose(flow.get_array(), 2) and plain.get_array() is None
    with pytest.raises(ValueError, match="flow net cannot"):
        plot.flow_net(solution)
    with pytest.raises(ValueError, match="name must be"):
        plot.sheets(solution, name="flux")


def test_the_picture_of_the_potential_keeps_its_jump():
    """It falls from 1 to 7/8, and then from 1/8 to 0."""
    ax = plot.potential(solved(amfem.Sheet(3.0), axis=0), contours=0)
    if COMM.rank == 0:
        assert np.abs(ax.collections[0].get_array() - 0.5).min() == pytest.approx(3 / 8)


@pytest.mark.slow
def test_surfaces_in_3d(folder):
    ax = plot.sheets(solved(amfem.Sheet(1.0, 2.0), dim=3), folder / "sheets.png")
    if COMM.rank == 0:
        assert np.allclose(ax.child_axes[-1].collections[0].get_array(), 2)
