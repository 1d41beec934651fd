from itertools import combinations

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay
from support import (
    COMM,
    all_midpoints,
    box,
    create_mesh,
    everywhere,
    integral,
    num_cells,
    owned_corners,
    random_mesh,
    volume,
)

import dolfinx_amfem as amfem

dims = pytest.mark.parametrize("dim", [2, 3])
methods = pytest.mark.parametrize("method", ["plaza", "nvb", "dolfinx"])


def scattered(msh, share, seed=0):
    """Cells picked at random, but by position, so alike on any number of ranks."""
    phase = owned_corners(msh).mean(axis=1) @ [1234.567, 2345.678, 3456.789] + 0.377 * seed
    return np.flatnonzero(phase % 1 < share)


def at_origin(msh):
    return np.flatnonzero((np.abs(owned_corners(msh)).sum(axis=2) == 0).any(axis=1))


def delaunay_mesh(dim, seed, comm=COMM):
    corners = np.array(list(np.ndindex(*[2] * dim)), float)
    rng = np.random.default_rng(seed)
    points = np.vstack([corners + rng.uniform(-0.05, 0.05, corners.shape), rng.random((25, dim))])
    return create_mesh(points, Delaunay(points).simplices, comm)


def surface(domain):
    """A hanging node would add interior facets to this."""
    return integral(1 * ufl.ds(domain.mesh))


def qualities(msh):
    x = owned_corners(msh)[..., : msh.topology.dim]
    lengths = [np.linalg.norm(a - b, axis=1) for a, b in combinations(x.transpose(1, 0, 2), 2)]
    values = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / np.max(lengths, axis=0) ** x.shape[2]
    return np.concatenate(msh.comm.allgather(values))


def tagged_box(dim, ghost_mode):
    msh = box(dim, 2, ghost_mode=ghost_mode)
    msh.topology.create_entities(dim - 1)
    left = mesh.locate_entities(msh, dim, lambda x: x[0] <= 0.5)
    middle = mesh.locate_entities(msh, dim - 1, lambda x: x[0] == 0.5)
    tags = mesh.meshtags(msh, dim, left, 4), mesh.meshtags(msh, dim - 1, middle, 9)
    return amfem.Domain(msh, *tags).tag_boundary(top=lambda x: x[1] == 1)


@dims
@pytest.mark.parametrize("method", ["plaza", "dolfinx"])
def test_plaza_gives_the_cells_of_dolfinx(dim, method):
    msh = delaunay_mesh(dim, 1)
    marked = scattered(msh, 0.15).astype(np.int32)
    msh.topology.create_connectivity(dim, 1)
    edges = mesh.compute_incident_entities(msh.topology, marked, dim, 1)
    for ours, theirs in [(marked, edges), (None, None)]:
        expected = all_midpoints(mesh.refine(msh, theirs)[0])
        fine = amfem.refine(msh, ours, method=method)
        np.testing.assert_allclose(all_midpoints(fine.mesh), expected)


def test_the_method_dolfinx_calls_dolfinx_on_each_level(monkeypatch):
    sizes, original = [], mesh.refine

    def counting(msh, *arguments, **options):
        sizes.append(msh.topology.index_map(2).size_global)
        return original(msh, *arguments, **options)

    monkeypatch.setattr(mesh, "refine", counting)
    example = amfem.gallery.l_shape()
    result = amfem.adapt(example.problem, example.domain, max_levels=4, refinement="dolfinx")
    assert sizes == [record.cells for record in result.history[:-1]]


@dims
@methods
def test_a_thin_remote_cell_is_graded_deeply(dim, method):
    """One cell leaves ranks empty. The sizes are powers of two, so the volumes are exact."""
    origin, sizes = np.array([2.0**19, 2.0**22, 2.0**10])[:dim], [2**12, 1, 2**11][:dim]
    msh = create_mesh(origin + np.vstack([np.zeros(dim), np.diag(sizes)]), [range(dim + 1)])
    domain = amfem.Domain(msh).tag_boundary(bottom=lambda x: x[1] == origin[1])
    expected = volume(domain), surface(domain)
    for step in range(14):
        near = (owned_corners(domain.mesh)[..., :dim] == origin).all(axis=2).any(axis=1)
        domain = amfem.refine(domain, np.flatnonzero(near), method=method)
        if step == 6:
            domain = amfem.rebalance(domain)
    assert (volume(domain), surface(domain)) == pytest.approx(expected, rel=1e-12)
    bottom = ufl.ds(1, domain=domain.mesh, subdomain_data=domain.facet_tags)
    assert integral(1 * bottom) == pytest.approx(np.prod(sizes) / (dim - 1), rel=1e-12)


def test_dolfinx_follows_curves_and_feeds_multigrid():
    example = amfem.gallery.annulus()
    domain = example.domain
    for _ in range(4):
        domain = amfem.rebalance(amfem.refine(domain, method="dolfinx"))
    assert volume(domain) == pytest.approx(3 * np.pi, rel=1e-3)
    iterated, factorised = (
        amfem.solve(example.problem, domain, petsc_options={"pc_type": kind})
        for kind in ("mg", "lu")
    )
    assert 1 < iterated.iterations < 40
    assert iterated.norm() == pytest.approx(factorised.norm(), rel=1e-8)


@dims
@methods
@pytest.mark.parametrize("seed", range(3))
def test_random_refinement_conforms_and_ignores_the_partition(dim, method, seed):
    options = {"bisections": seed + 1} if method == "nvb" else {}
    shared, alone = (amfem.Domain(delaunay_mesh(dim, seed, c)) for c in (COMM, MPI.COMM_SELF))
    expected = volume(shared), surface(shared)
    for step in range(4):
        shared, alone = (
            amfem.refine(d, scattered(d.mesh, 0.1, step), method=method, **options)
            for d in (shared, alone)
        )
        assert (volume(shared), surface(shared)) == pytest.approx(expected)
        if method != "dolfinx":  # it decides between edges of one length by their numbers
            np.testing.assert_allclose(all_midpoints(shared.mesh), all_midpoints(alone.mesh))
        if step == 1:
            shared = amfem.rebalance(shared)


@dims
@methods
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_tags_survive_on_owned_and_ghost_entities(dim, method, ghost_mode):
    domain = tagged_box(dim, ghost_mode)
    for step in range(4):
        msh, top = domain.mesh, domain.facet_names["top"]
        for tags, value, locator in [
            (domain.cell_tags, 4, lambda x: x[0] <= 0.5),
            (domain.facet_tags, 9, lambda x: x[0] == 0.5),
            (domain.facet_tags, top, lambda x: x[1] == 1),
        ]:
            expected = np.sort(mesh.locate_entities(msh, tags.dim, locator))
            assert everywhere(np.array_equal(tags.find(value), expected))
        assert integral(
            1 * ufl.dx(4, domain=msh, subdomain_data=domain.cell_tags)
        ) == pytest.approx(0.5)
        assert integral(
            1 * ufl.dS(9, domain=msh, subdomain_data=domain.facet_tags)
        ) == pytest.approx(1)
        domain = amfem.refine(domain, scattered(msh, 0.3), method=method)
        if step == 1:
            domain = amfem.rebalance(domain)


@dims
@methods
def test_children_lie_in_their_parent(dim, method):
    msh = random_mesh(dim, 3, 0)
    marked = scattered(msh, 0.3)
    fine = amfem.refine(msh, marked, method=method)
    parents = owned_corners(msh)[fine.parent_cell][..., :dim]
    offsets = owned_corners(fine.mesh)[..., :dim] - parents[:, :1]
    reference = offsets @ np.linalg.inv(parents[:, 1:] - parents[:, :1])
    assert everywhere((reference > -1e-12).all() and (reference.sum(axis=2) < 1 + 1e-12).all())
    assert everywhere(np.bincount(fine.parent_cell)[marked] >= (4 if method == "nvb" else 2**dim))


@dims
def test_bisection_makes_finitely_many_shapes(dim):
    corners = np.vstack([np.zeros(dim), np.eye(dim) + 0.2 * np.random.default_rng(0).random(dim)])
    domain, shapes, counts = create_mesh(corners, [range(dim + 1)]), set(), []
    for _ in range(4 * dim):
        domain = amfem.refine(domain, method="nvb", bisections=1)
        shapes |= set(qualities(domain.mesh).round(9))
        counts.append(len(shapes))
    assert num_cells(domain) == 2 ** (4 * dim)
    assert counts[-1] == counts[-1 - dim] <= {2: 4, 3: 36}[dim]


@dims
def test_closure_is_bounded_by_the_marked_cells(dim):
    domain = amfem.Domain(random_mesh(dim, 3, 2))
    first, marked, ratios = num_cells(domain), 0, []
    for _ in range(30):
        cells = at_origin(domain.mesh)
        marked += COMM.allreduce(len(cells))
        domain = amfem.refine(domain, cells, method="nvb", bisections=1)
        ratios.append((num_cells(domain) - first) / marked)
    assert max(ratios) < {2: 4, 3: 15}[dim]
    assert ratios[-1] < 1.2 * max(ratios[:15])


@dims
def test_bisection_keeps_the_shapes_of_a_grid(dim):
    msh = box(dim, 2)
    fine = amfem.refine(amfem.refine(msh, method="nvb"), method="nvb", bisections=2 * dim - 2)
    assert num_cells(fine) == 4**dim * num_cells(amfem.Domain(msh))
    np.testing.assert_allclose(qualities(fine.mesh), qualities(msh)[0])


ELEMENTS = {
    "DG0": lambda cell, dim: basix.ufl.element("DG", cell, 0),
    "P3": lambda cell, dim: basix.ufl.element("P", cell, 3),
    "vector": lambda cell, dim: basix.ufl.element("P", cell, 2, shape=(dim,)),
    "symmetric": lambda cell, dim: basix.ufl.element("DG", cell, 1, shape=(2, 2), symmetry=True),
    "RT2": lambda cell, dim: basix.ufl.element("RT", cell, 2),
    "N1curl": lambda cell, dim: basix.ufl.element("N1curl", cell, 1),
    "Taylor-Hood": lambda cell, dim: basix.ufl.mixed_element(
        [basix.ufl.element("P", cell, 3, shape=(dim,)), basix.ufl.element("P", cell, 2)]
    ),
    "mixed": lambda cell, dim: basix.ufl.mixed_element(
        [basix.ufl.element("BDM", cell, 1), basix.ufl.element("DG", cell, 0)]
    ),
}


@pytest.mark.parametrize(("dim", "name"), [*((2, name) for name in ELEMENTS), (3, "RT2")])
def test_transfer_is_exact_across_refining_and_rebalancing(dim, name):
    msh = random_mesh(dim, 2, 3)
    function = fem.Function(fem.functionspace(msh, ELEMENTS[name](msh.basix_cell(), dim)))
    function.x.array[:] = np.random.default_rng(COMM.rank).random(len(function.x.array))
    function.x.scatter_forward()

    def moment(u):
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        return integral((1 + x[0] + 2 * x[1]) * ufl.inner(u, u) * ufl.dx)

    domain = amfem.Domain(msh)
    assert moment(amfem.transfer(function, domain)) == pytest.approx(moment(function), rel=1e-11)
    domain = amfem.rebalance(amfem.refine(domain, scattered(msh, 0.4)))
    moved = amfem.transfer(function, amfem.refine(domain, method="nvb", bisections=1))
    assert moved.ufl_element() == function.ufl_element()
    assert moment(moved) == pytest.approx(moment(function), rel=1e-11)
    with_ghosts = moved.x.array.copy()
    moved.x.scatter_forward()
    assert everywhere(moved.x.array == with_ghosts)


def test_rebalance_evens_out_a_corner():
    domain = amfem.Domain(box(2, 4))
    for _ in range(25):
        domain = amfem.refine(domain, at_origin(domain.mesh))
    even = amfem.rebalance(domain)
    counts = COMM.allgather(len(owned_corners(even.mesh)))
    assert max(counts) - min(counts) <= 2
    np.testing.assert_allclose(all_midpoints(even.mesh), all_midpoints(domain.mesh))


@methods
def test_nothing_marked_changes_nothing(method):
    assert num_cells(amfem.refine(box(2, 2), [], method=method)) == 8


def test_a_marked_ghost_is_refined_by_its_owner():
    msh = box(2, 4)
    cells = msh.topology.index_map(2)
    ghosts = np.arange(cells.num_ghosts) + cells.size_local
    wanted = np.concatenate(COMM.allgather(cells.ghosts))
    owned = np.flatnonzero(np.isin(np.arange(*cells.local_range), wanted))
    assert num_cells(amfem.refine(msh, ghosts)) == num_cells(amfem.refine(msh, owned))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "red"}, "'plaza' or 'nvb'"),
        ({"bisections": 2}, "'nvb'"),
        ({"method": "nvb", "bisections": 0}, "from 1 to"),
        ({"cells": [10**6] if COMM.rank == 0 else []}, "local indices"),
        ({"cells": [True] if COMM.rank == 0 else []}, "flatnonzero"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        amfem.refine(box(2, 2), **arguments)


def test_transfer_refuses_a_stranger():
    function = fem.Function(fem.functionspace(box(2, 2), ("DG", 0)))
    with pytest.raises(ValueError, match="does not come from"):
        amfem.transfer(function, amfem.refine(box(2, 2)))
