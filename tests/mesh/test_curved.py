"""New vertices are projected to curved boundaries."""

from mpi4py import MPI

import numpy as np
import pytest
from support import (
    COMM,
    box,
    create_mesh,
    flux_error,
    rate,
    sides,
    volume,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery

refinements = pytest.mark.parametrize("refinement", ["plaza", "nvb"])


def errors(example, measure, problem=None, **options):
    """The unknowns, the estimates and the errors of all levels."""
    run = amfem.levels(problem or example.problem, example.domain, verbose=False, **options)
    return np.array([(r.solution.dofs, r.estimate.eta, measure(r.solution)) for r in run]).T


@refinements
def test_new_vertices_follow_a_curved_boundary(refinement):
    example = gallery.annulus()
    dofs, _, error = errors(
        example, lambda s: flux_error(s, example.exact_flux, 4), max_dofs=2e4, refinement=refinement
    )
    assert rate(dofs, error) == pytest.approx(0.5, abs=0.1)
    result = amfem.adapt(example.problem, example.domain, max_dofs=2e4, refinement=refinement)
    assert result.solution.flow_rate("outer") == pytest.approx(2 * np.pi / np.log(2), rel=1e-3)
    assert volume(result.domain) == pytest.approx(3 * np.pi, rel=1e-3)


@refinements
def test_an_octahedron_is_blown_up_to_a_ball(refinement):
    points = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    cells = [[0, 1 + 3 * i, 2 + 3 * j, 3 + 3 * k] for i, j, k in np.ndindex(2, 2, 2)]
    domain = amfem.Domain(create_mesh(points, cells)).tag_boundary(skin=lambda x: True)
    domain = domain.curve_boundary(skin=lambda x: x / np.linalg.norm(x, axis=0))
    domain = amfem.refine(amfem.refine(domain))
    missing = []
    for _ in range(2):
        domain = amfem.refine(domain, method=refinement)
        missing.append(4 * np.pi / 3 - volume(domain))
    assert missing[0] / missing[1] > {"plaza": 3.8, "nvb": 2}[refinement]
    assert COMM.allreduce(np.linalg.norm(domain.mesh.geometry.x, axis=1).max(), MPI.MAX) < 1 + 1e-14


def test_a_projection_that_inverts_a_cell():
    domain = sides(box(2, 2)).curve_boundary(left=lambda x: x + np.array([[0.9], [0], [0]]))
    with pytest.raises(ValueError, match="inverted the cell"):
        amfem.refine(domain)
