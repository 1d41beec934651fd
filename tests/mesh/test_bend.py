"""Domains with curved cells, held against known volumes and DOLFINx's own assembly."""

import gc

import basix.ufl
import numpy as np
import pytest
import ufl
from bent import at_radius, mapped_volume, onto_sphere, ring, shell, straight_ring
from dolfinx import fem
from support import COMM, box, everywhere, integral, random_function, sides, volume

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.data import sample
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.stored import StoredDomain


def area(domain, tag, measure=ufl.ds):
    return integral(
        1 * measure(domain.facet_names[tag], domain=domain.mesh, subdomain_data=domain.facet_tags)
    )


def some_cells(domain):
    return np.arange(0, state_of(domain).mesh.num_owned, 3)


@pytest.mark.parametrize("method", ["plaza", "nvb", "dolfinx"])
def test_a_ring_stays_round(method):
    domain = ring()
    assert 0 < domain.geometry_error < 1e-11
    for _ in range(3):
        assert volume(domain) == pytest.approx(3 * np.pi, rel=1e-11)
        assert area(domain, "inner") == pytest.approx(2 * np.pi, rel=1e-11)
        domain = amfem.rebalance(amfem.refine(domain, some_cells(domain), method=method))
    (sentence,) = state_of(domain).assumptions
    assert f"{domain.geometry_error:.1e}" in sentence
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integral(ufl.inner(ufl.jump(x), ufl.jump(x)) * ufl.dS(degree=6)) < 1e-26


def test_a_shell_stays_round():
    domain = shell()
    assert 0 < domain.geometry_error < 1e-7
    domain = amfem.rebalance(amfem.refine(domain, some_cells(domain), method="nvb"))
    assert mapped_volume(domain) == pytest.approx(7 * np.pi / 6, rel=1e-8)
    x = domain.mesh.geometry.x
    radii = np.linalg.norm(x, axis=1)
    assert everywhere((radii > 1 - 1e-7) & (radii < 2 + 1e-7)) and everywhere(x > -1e-13)


@pytest.mark.slow
def test_dolfinx_integrates_over_a_shell():
    assert volume(amfem.refine(shell())) == pytest.approx(7 * np.pi / 6, rel=1e-8)


def test_only_cells_at_the_surface_are_bent_and_by_no_higher_degree_than_needed():
    coarse, fine = state_of(ring()), state_of(ring(96))
    assert COMM.allreduce(coarse.bend.is_bent[: coarse.mesh.num_owned].sum()) == 24
    assert fine.bend.degree < coarse.bend.degree
    flat = sides(box(2, 2)).bend(left=lambda x: x * [[0], [1], [1]])
    assert state_of(flat).bend is None and flat.geometry_error == 0


def test_a_small_ring_far_from_the_origin():
    domain = ring(12, (0.1, 0.15, 0.2), (5e5, 4e6, 0))
    assert domain.geometry_error < 2e-8 and state_of(domain).bend.degree <= 8
    assert mapped_volume(amfem.refine(domain)) == pytest.approx(0.03 * np.pi, rel=1e-7)


def test_derivatives_stay_true_on_tiny_cells():
    domain = ring()
    for _ in range(30):
        corners = state_of(domain).mesh.geometry.corners()
        at_vertex = (corners == [1, 0, 0]).all(axis=2).any(axis=1)
        domain = amfem.refine(domain, np.flatnonzero(at_vertex))
    bend, points = state_of(domain).bend, quadrature(2, 2).points
    tiny = bend.derivatives(bend.is_bent & (bend.straight.diameters < 1e-8), points)
    assert COMM.allreduce(len(tiny)) > 0
    assert np.ptp(np.concatenate(COMM.allgather(tiny)), axis=1).max() < 1e-8
    assert everywhere(np.abs(tiny - np.eye(2)).max(axis=(1, 2, 3)) > 0.1)


def test_an_interface_bends_and_can_be_cut():
    domain = ring().tag_facets(middle=at_radius(1.5)).bend(middle=onto_sphere(1.5))
    domain = amfem.refine(domain).tag_cells(core=lambda x: np.hypot(x[0], x[1]) < 1.5)
    core = ufl.dx(domain.cell_names["core"], domain=domain.mesh, subdomain_data=domain.cell_tags)
    assert integral(1 * core) == pytest.approx(1.25 * np.pi, rel=1e-11)
    assert len(state_of(domain).assumptions) == 1
    assert area(domain.cut("middle"), "middle") == pytest.approx(6 * np.pi, rel=1e-11)


def test_locators_see_the_true_places():
    domain = amfem.refine(ring()).tag_boundary(again=at_radius(2))
    assert area(domain, "again") == pytest.approx(4 * np.pi, rel=1e-11)


def test_vertices_off_the_surface_move_too():
    def onto_wave(x):
        return np.array([1 + 0.05 * np.cos(3 * x[1]), x[1]])

    domain = sides(box(2, 4)).bend(right=onto_wave)
    assert volume(domain) == pytest.approx(1 + 0.05 * np.sin(3) / 3, rel=1e-11)


def test_ranks_without_cells():
    domain = amfem.Domain.from_arrays([[0, 0], [1, 0], [0.8, 0.6]], [[0, 1, 2]])
    domain = domain.tag_boundary(arc=at_radius(1)).bend(arc=onto_sphere(1))
    for _ in range(2):
        assert volume(domain) == pytest.approx(np.arccos(0.8) / 2, rel=1e-10)
        domain = amfem.rebalance(amfem.refine(domain))


def test_surfaces_that_meet():
    def onto_dome(x):
        return onto_sphere(3, (0.4, 0.4, 1 - np.sqrt(9 - 0.32)))(x)

    cube = amfem.Domain(box(3, 2)).tag_boundary(top=lambda x: np.isclose(x[2], 1))
    with pytest.warns(UserWarning, match="no projection"):
        assert cube.bend(top=onto_dome).geometry_error > 1e-3
    walls = {f"wall{i}{side}": (i, side) for i in (0, 1) for side in (0, 1)}
    cube = cube.tag_boundary(**{n: lambda x, i=i, s=s: x[i] == s for n, (i, s) in walls.items()})
    planes = {
        n: lambda x, i=i, s=s: np.insert(np.delete(x, i, 0), i, s, 0) for n, (i, s) in walls.items()
    }
    x, w = np.polynomial.legendre.leggauss(12)
    squares = (x / 2 + 0.1) ** 2
    exact = w @ np.sqrt(9 - squares - squares[:, None]) @ w / 4 + 1 - np.sqrt(9 - 0.32)
    assert mapped_volume(cube.bend(planes, top=onto_dome)) == pytest.approx(exact, rel=1e-7)


def test_refusals():
    with pytest.raises(ValueError, match=r"cell at \(.*\) folds.*finer"):
        ring(4)
    with pytest.raises(ValueError, match="Unknown facet tag"):
        straight_ring().bend(rim=onto_sphere(1))
    with pytest.raises(ValueError, match="finite points"):
        straight_ring().bend(inner=lambda x: x * np.nan)
    with pytest.raises(ValueError, match="axis=0"):
        straight_ring().bend(inner=lambda x: x / np.linalg.norm(x))
    with pytest.raises(ValueError, match="curved already"):
        ring().curve_boundary(inner=onto_sphere(1))
    with pytest.raises(ValueError, match="all the projections to bend"):
        straight_ring().curve_boundary(inner=onto_sphere(1)).bend(outer=onto_sphere(2))


def test_a_corner_within_a_facet_is_reported():
    def onto_roof(x):
        return np.array([1.3 - 0.3 * np.abs(2 * x[1] - 1), x[1]])

    with pytest.warns(UserWarning, match="misses 'right' at"):
        assert sides(box(2, 1)).bend(right=onto_roof).geometry_error > 1e-3


def test_a_stored_domain_comes_back_bent():
    stored = StoredDomain(amfem.refine(ring()), COMM)
    for _ in range(2):
        gc.collect()
        assert stored._mesh() is None
        assert area(amfem.refine(stored.restore()), "outer") == pytest.approx(4 * np.pi, rel=1e-11)


def test_a_curved_mesh_will_do_for_its_domain():
    domain = amfem.refine(ring().mesh)
    assert volume(domain) == pytest.approx(3 * np.pi, rel=1e-11) and domain.geometry_error > 0


def mixed():
    return basix.ufl.mixed_element([basix.ufl.element(f, "triangle", 2) for f in ("RT", "P")])


@pytest.mark.parametrize("element", [("P", 2), ("N1curl", 2), ("Regge", 1), mixed()])
def test_transfer_is_exact(element):
    coarse = ring(48, (1, 1.2))
    f = random_function(coarse.mesh, element)
    fine = amfem.rebalance(amfem.refine(coarse, some_cells(coarse)))
    moments = []
    for g in (f, amfem.transfer(f, fine)):
        x = ufl.SpatialCoordinate(g.function_space.mesh)
        moments.append(integral(ufl.inner(g, g) * (2 + x[0]) * ufl.dx(degree=20)))
    assert moments[1] == pytest.approx(moments[0], rel=1e-9)


DATA = {
    "of x": (("P", 1), lambda f, x: f * x[0] + x[1]),
    "Piola": (("RT", 2), lambda f, x: f),
    "gradient": (("P", 2), lambda f, x: ufl.grad(f)),
    "Laplacian": (("P", 2), lambda f, x: ufl.div(ufl.grad(f))),
    "mixed": (mixed(), lambda f, x: ufl.grad(f)),
}


@pytest.mark.parametrize("kind", DATA)
def test_data_are_taken_at_the_true_places(kind):
    element, make = DATA[kind]
    coarse = ring(48, (1, 1.2))
    f, fine = random_function(coarse.mesh, element), amfem.rebalance(amfem.refine(coarse))
    datum = make(f, ufl.SpatialCoordinate(coarse.mesh))
    cells, points = np.arange(len(state_of(fine).mesh.cells)), quadrature(2, 2).points
    found = sample("f", datum, (datum.ufl_shape,), fine, cells, points)
    there = make(amfem.transfer(f, fine), ufl.SpatialCoordinate(fine.mesh))
    expected = fem.Expression(there, points).eval(fine.mesh, cells.astype(np.int32))
    assert np.allclose(found, expected.reshape(found.shape), atol=1e-6 * np.abs(expected).max())


def test_data_on_facets_are_taken_on_the_true_surface():
    domain = amfem.refine(ring())
    cells, facets = np.nonzero(state_of(domain).facet_tags.select("outer"))
    points = quadrature(1, 4).points
    radii = sample("r", lambda x: np.hypot(x[0], x[1]), ((),), domain, cells, points, facets)
    assert np.allclose(radii, 2, rtol=1e-11, atol=0)
