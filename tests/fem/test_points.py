"""Values at named points."""

from unittest.mock import patch

import numpy as np
import pytest
import ufl
from bent import onto_sphere, ring, shell, straight_ring
from dolfinx import fem, geometry
from support import COMM, box, create_mesh, random_arrays, random_function

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.fields import as_rows
from dolfinx_amfem.fem.points import values_at
from dolfinx_amfem.fem.polynomials import Polynomials
from dolfinx_amfem.fem.reference import element
from dolfinx_amfem.mesh.domain import state_of


def interpolated(domain, kind, function):
    result = fem.Function(fem.functionspace(domain.mesh, kind))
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


@pytest.mark.parametrize(("make", "dim"), [(ring, 2), (shell, 3)])
def test_points_of_a_bent_domain(make, dim):
    domain = amfem.rebalance(amfem.refine(make()))
    rng = np.random.default_rng(0)
    directions = np.vstack([rng.random((30, dim)), np.eye(dim)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    wanted = np.vstack([r * directions for r in (1, 1.01, 1.5, 1.99, 2)])
    # The coordinates themselves are polynomials of the map's degree.
    bend, mesh = state_of(domain).bend, state_of(domain).mesh
    nodes = element("DG", dim, bend.degree).basix_element.points
    fields = {"x": Polynomials(mesh.mesh, bend.degree, bend.positions(slice(None), nodes))}
    found = values_at(domain, fields, wanted)["x"][:, :dim]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12 + 10 * domain.geometry_error)
    for radius in (1 - 1e-5, 2 + 1e-5):
        with pytest.raises(ValueError, match="outside"):
            values_at(domain, fields, radius * directions[0])


def test_a_flux_on_curved_cells_is_that_of_dolfinx():
    domain = ring(48, (1, 1.2))
    flux, place = random_function(domain.mesh, ("RT", 2)), np.array([[0.2, 0.3]])
    cells = np.arange(state_of(domain).mesh.num_owned, dtype=np.int32)
    x, expected = (
        np.vstack(COMM.allgather(fem.Expression(f, place).eval(domain.mesh, cells)[:, 0]))
        for f in (ufl.SpatialCoordinate(domain.mesh), flux)
    )
    np.testing.assert_allclose(values_at(domain, {"f": flux}, x)["f"], expected, atol=1e-8)


def test_points_between_a_facet_and_its_declared_curve():
    domain = straight_ring().curve_boundary(outer=onto_sphere(2))
    fields = {"y": interpolated(domain, ("DG", 2), lambda x: x[1])}
    angles = np.linspace(0, 6, 50)
    rim = 2 * np.c_[np.cos(angles), np.sin(angles)]
    np.testing.assert_allclose(values_at(domain, fields, rim)["y"], rim[:, 1], atol=1e-12)
    with pytest.raises(ValueError, match="outside"):
        values_at(domain, fields, 1.0001 * rim[2])


def test_a_path_line_keeps_its_tree():
    domain = amfem.Domain.from_grid([0, 1, 2, 3], [0, 1, 2])
    problem = amfem.MixedPoisson(1, dirichlet={"xmin": 0}, neumann=0, degree=2)
    solution, path = amfem.solve(problem, domain), np.linspace([0, 0], [3, 2], 31)
    with patch.object(geometry, "bb_tree", wraps=geometry.bb_tree) as built:
        fluxes = np.vstack([solution.flux_at(point) for point in path])
    assert fluxes == pytest.approx((path - 3) * [1, 0], abs=1e-9)
    assert built.call_count <= 11
