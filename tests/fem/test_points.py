"""Values at named points."""

import numpy as np
import pytest
from dolfinx import fem
from support import COMM, box, create_mesh, random_arrays

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.fields import as_rows
from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.mesh.domain import state_of


def interpolated(domain, element, function):
    result = fem.Function(fem.functionspace(domain.mesh, element))
    result.interpolate(function)
    return result


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("is_remote", [False, True])
def test_polynomials_inside_and_on_vertices_facets_and_the_boundary(dim, is_remote):
    unit, cells = random_arrays(dim, 3, 0)
    origin, axes = np.zeros(dim), np.eye(dim)
    if is_remote:  # a dipping layer, 10 km by 1 m, in map coordinates
        origin, axes = np.array([5e5, 6e6, -2e3])[:dim], np.diag([1e4, 1.0, 1e4][:dim])
        axes[0, 1] = 300.0
    domain = amfem.Domain(create_mesh(origin + unit @ axes, cells))
    inside = np.random.default_rng(0).random((50, dim))
    wanted = np.concatenate([inside, unit, unit[cells[:, :2]].mean(axis=1), inside.round()])

    def back(x):
        return ((x[:dim].T - origin) @ np.linalg.inv(axes)).T

    scalar = interpolated(domain, ("DG", 2), lambda x: back(x)[0] * back(x)[1])
    rows = as_rows(domain, scalar)[..., None]
    fields = {
        "scalar": scalar,
        "rows": Polynomials(state_of(domain).mesh.mesh, 2, rows),
        "vector": interpolated(domain, ("BDM", 1), back),
    }
    found = values_at(domain, fields, origin + wanted @ axes)
    tolerance = 1e-4 if is_remote else 1e-12
    np.testing.assert_allclose(found["scalar"], wanted[:, 0] * wanted[:, 1], atol=tolerance)
    np.testing.assert_allclose(found["rows"], found["scalar"], atol=tolerance)
    np.testing.assert_allclose(found["vector"], wanted, atol=tolerance)
    with pytest.raises(ValueError, match="outside"):
        values_at(domain, fields, origin + np.array([0.5, 1 + 1e-5, 0.5])[:dim] @ axes)


def test_a_jump_gives_the_mean_and_ranks_may_be_empty():
    domain = amfem.Domain(box(2, 1))
    fields = {"step": interpolated(domain, ("DG", 0), lambda x: 1.0 * (x[0] > x[1]))}
    points = [[0.5, 0.5, 0], [0.5 + 1e-9, 0.5, 0], [0, 1, 0]]
    assert values_at(domain, fields, points)["step"].tolist() == [0.5, 1, 0]
    assert values_at(domain, fields, [])["step"].shape == (0,)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.5, 0.5], [2, 0], [3, 0]], r"\(2, 0\) lies outside the mesh, as do 1 more"),
        (np.zeros((2, 5)), r"shape \(2, 5\)"),
        ([[0.5, np.nan]], "finite"),
        ([[0.5, 0.5, 0.5]], "row of 2"),
        ([[0.5], [0.5, 0.5]], "row of 2"),
        ([[2 + COMM.rank, 0]], "different points" if COMM.size > 1 else "outside"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(ValueError, match=message):
        values_at(amfem.Domain(box(2, 2)), {}, points)
