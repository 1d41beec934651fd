"""Periodic domains: their topology, their refinement, and the sides that cannot be glued."""

import gc
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from support import COMM, all_midpoints, box, everywhere, num_cells, random_arrays, unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.domain import state_of
from dolfinx_amfem.mesh.stored import StoredDomain


def assert_is_torus(domain, volume=1.0):
    """No boundary, Euler's number 0, the volume, and facets that lie whole periods apart."""
    mesh = state_of(domain).mesh
    geometry, topology = mesh.geometry, domain.mesh.topology
    for d in range(mesh.dim):
        topology.create_entities(d)
    assert sum((-1) ** d * topology.index_map(d).size_global for d in range(mesh.dim + 1)) == 0
    assert everywhere(len(geometry.boundary) == 0)
    assert mesh.comm.allreduce(geometry.volumes[: mesh.num_owned].sum()) == pytest.approx(volume)
    here, there = map(geometry.facet_corners, geometry.facet_slots.T)
    turns = mesh.periods.coordinates(here - there)
    assert everywhere(np.abs(turns - np.rint(turns[:, :1])) < 1e-7)


def shaken_arrays(dim, n, seed):
    """A grid in random order, whose vertices are shaken alike on opposite sides."""
    x, cells = random_arrays(dim, n, seed)
    places = np.rint(n * x).astype(int)
    steps = np.random.default_rng(seed).uniform(-0.15, 0.15, (n,) * dim + (dim,))
    return (places + steps[*(places % n).T] * (places % n > 0)) / n, cells


def near_corner(domain, radius=0.3):
    mesh = state_of(domain).mesh
    x = mesh.geometry.midpoints(slice(mesh.num_owned))
    return np.flatnonzero(np.linalg.norm(x, axis=1) < radius)


@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2), (3, 3)])
def test_coarse_meshes_are_split_until_they_hold_a_torus(dim, n):
    domain = amfem.Domain(box(dim, n)).make_periodic(*np.eye(dim))
    assert_is_torus(domain)
    assert (num_cells(domain) == [2, 6][dim - 2] * n**dim) == (n == 3)


def test_a_thin_cell_is_split_less_than_by_two_uniform_steps():
    axes = np.arange(11), np.arange(11), [0, 1]
    assert num_cells(amfem.Domain.from_grid(*axes).make_periodic((0, 0, 1))) < 64 * 600 / 2


@pytest.mark.parametrize("method", ["plaza", "nvb", "dolfinx"])
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_at_a_corner_reaches_all_its_images(dim, method):
    x, cells = shaken_arrays(dim, 4, seed=1)
    domains = [
        amfem.Domain.from_arrays(x, cells, comm=comm).make_periodic(*np.eye(dim))
        for comm in (COMM, MPI.COMM_SELF)
    ]
    for radius in (0.4, 0.25, 0.15):
        domains = [
            amfem.rebalance(amfem.refine(one, near_corner(one, radius), method=method))
            for one in domains
        ]
    assert_is_torus(domains[0])
    midpoints, in_serial = (all_midpoints(one.mesh) for one in domains)
    np.testing.assert_allclose(midpoints, in_serial, atol=1e-14)
    before = all_midpoints(box(dim, 4))
    for side in np.eye(3)[:dim]:
        counts = [(np.linalg.norm(m - side, axis=1) < 0.4).sum() for m in (before, midpoints)]
        assert counts[1] > counts[0]


def test_oblique_periods_in_metres_far_from_the_origin():
    x, cells = shaken_arrays(3, 2, seed=2)
    periods = np.array([[300.0, 10, 0], [100, 200, 0], [0.1, 0.2, 0.7]])
    domain = amfem.Domain.from_arrays(x @ periods + [5e5, 4e6, -900], cells).make_periodic(*periods)
    assert state_of(domain).assumptions == ()
    assert_is_torus(amfem.refine(domain, method="nvb"), np.linalg.det(periods))


@pytest.mark.parametrize("periods", [[(1, 0), (0.5, 1)], [(-1, 0), (1.5, 1)]])
def test_bricks_are_glued_to_two_neighbours_on_a_side(periods):
    assert_is_torus(unit_grid(4).make_periodic(*periods))


def test_a_hexagon_has_three_pairs_of_sides():
    angles = np.arange(6) * np.pi / 3
    x = np.r_[[[0, 0]], np.c_[np.cos(angles), np.sin(angles)]]
    hexagon = amfem.Domain.from_arrays(x, [[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    domain = hexagon.make_periodic(x[1] + x[2], x[2] + x[3])
    assert_is_torus(amfem.refine(domain), 1.5 * 3**0.5)


def test_glued_facets_have_the_tags_of_both_sides():
    domain = unit_grid(3).make_periodic((1, 0)).tag_facets(seam=lambda x: np.isclose(x[0], 1))
    state = state_of(amfem.refine(domain))
    tags, geometry = state.facet_tags, state.mesh.geometry
    owned = slice(state.mesh.num_owned)
    is_glued = geometry.is_glued()[geometry.cell_facets][owned]
    assert COMM.allreduce(is_glued.sum()) == 12
    for tag in ("xmin", "xmax", "seam"):
        assert everywhere(tags.select(tag)[owned] == is_glued)
    assert everywhere((tags.select("ymin") | tags.select("ymax")) == geometry.is_boundary())
    assert "periods (1, 0)" in repr(domain)


def test_functions_of_the_open_domain_carry_over():
    grid = unit_grid(2)
    f = fem.Function(fem.functionspace(grid.mesh, ("DG", 0)))
    f.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    domain = amfem.refine(grid.make_periodic((1, 0), (0, 1)))
    mesh = state_of(domain).mesh
    expected = mesh.geometry.midpoints(slice(mesh.num_owned))[:, 0] > 0.5
    assert everywhere(owned_values(amfem.transfer(f, domain)) == expected)


def test_a_stored_domain_comes_back_periodic():
    stored = StoredDomain(amfem.refine(unit_grid(3).make_periodic((1, 0), (0, 1))), COMM)
    gc.collect()
    assert_is_torus(amfem.refine(stored.restore()))


def test_a_cut_opens_the_glued_sides_again():
    domain = unit_grid(3).make_periodic((1, 0), (0, 1)).cut("xmax")
    mesh = state_of(amfem.refine(domain)).mesh
    slots = mesh.geometry.boundary[mesh.is_owned(mesh.geometry.boundary)]
    assert COMM.allreduce(mesh.geometry.areas(slots).sum()) == pytest.approx(2)


@pytest.mark.parametrize("seed", range(3))
def test_gluing_a_porous_image_pinches_no_edge(seed):
    active = np.random.default_rng(seed).random((3, 3, 3)) < 0.6
    domain = amfem.Domain.from_grid(*[np.arange(4)] * 3, active=active, comm=MPI.COMM_SELF)
    mesh = state_of(domain.make_periodic(*3 * np.eye(3))).mesh
    walls = sum((active != np.roll(active, 1, axis)).sum() for axis in range(3))
    assert mesh.geometry.areas(mesh.geometry.boundary).sum() == pytest.approx(walls)
    edges = mesh.facet_vertices(mesh.geometry.boundary)[:, [[0, 1], [0, 2], [1, 2]]]
    assert set(np.unique(edges.reshape(-1, 2), axis=0, return_counts=True)[1]) == {2}


def shifted_vertex(step):
    x, cells = shaken_arrays(2, 4, seed=0)
    x[np.argmin(np.linalg.norm(x - [1, 0.5], axis=1))] += step
    return amfem.Domain.from_arrays(x, cells)


def test_a_small_misfit_is_mended_and_reported():
    domain = shifted_vertex([0, 1e-7]).make_periodic((1, 0), (0, 1))
    assert_is_torus(domain)
    assert "moved by up to 1.0e-07" in state_of(domain).assumptions[0]


@pytest.mark.parametrize("step", [(0, 0.01), (0.01, 0), (-0.01, 0)])
def test_a_vertex_off_its_image_is_refused(step):
    with pytest.raises(
        ValueError, match=r"do not match: the facet with the corners .*\(0, 0\.[45]"
    ):
        shifted_vertex(step).make_periodic((1, 0), (0, 1))


def test_equal_vertices_under_different_diagonals_are_refused():
    x = np.array([*product((0, 1), repeat=3)])
    five = [[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]]
    with pytest.raises(ValueError, match=r"corners \(0, 0, 0\), \(0, ., .\), \(0, 1, 1\) meets"):
        amfem.Domain.from_arrays(x, five).make_periodic((1, 0, 0))


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([(1.1, 0), (0, 1)], "no facet a period away"),
        ([(0.5, 0)], "meets cells a period away"),
        ([(1e-3, 0)], "meets cells a period away"),
        ([(1, 0.1)], "meets cells a period away"),
        ([(1, 0), (7, 1)], "spans more than"),
        ([(1, 0), (2, 0)], "not independent"),
        ([(0, 0)], "not independent"),
        ([], "takes 1 to 2 periods"),
        ([1, 1], "takes 1 to 2 periods"),
        (["xmin"], "takes 1 to 2 periods"),
        ([(1, 0, 1)], "takes 1 to 2 periods"),
        ([(1, np.nan)], "takes 1 to 2 periods"),
    ],
)
def test_bad_periods(periods, message):
    with pytest.raises(ValueError, match=message):
        unit_grid(4).make_periodic(*periods)


def test_what_does_not_go_with_periods():
    grid = unit_grid(3)
    domain, same = grid.make_periodic((1, 0)), lambda x: x
    flux = fem.Function(fem.functionspace(domain.mesh, ("RT", 1)))
    for call, message in [
        (lambda: domain.make_periodic((0, 1)), "periodic already"),
        (lambda: domain.bend(ymin=same), "bend before make_periodic"),
        (lambda: domain.curve_boundary(ymin=same), "bend before make_periodic"),
        (lambda: grid.curve_boundary(ymin=same).make_periodic((1, 0)), "Call bend"),
        (lambda: amfem.refine(domain.mesh), "Give the Domain from make_periodic"),
        (lambda: amfem.hodge_decomposition(flux), "periodic domain"),
        (lambda: amfem.harmonic_fluxes(domain), "periodic domain"),
        (lambda: amfem.solve(amfem.Magnetostatics(current_density=1.0), domain), "periodic domain"),
        (lambda: amfem.solve(amfem.CavityModes(1), domain), "periodic domain"),
        (lambda: amfem.solve(amfem.HarmonicForms(1), domain), "periodic domain"),
        (lambda: amfem.solve(amfem.MixedPoisson(axisymmetric=True), domain), "along its axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_sides_must_be_bent_alike():
    def wave(side):
        return lambda x: np.array([side + 0.03 * np.sin(np.pi * x[1]) ** 2, x[1]])

    grid = unit_grid(4)
    assert_is_torus(grid.bend(xmin=wave(0), xmax=wave(1)).make_periodic((1, 0), (0, 1)))
    with pytest.raises(ValueError, match=r"facet at \([01], 0\.125\) is bent otherwise"):
        grid.bend(xmin=wave(0)).make_periodic((1, 0), (0, 1))
