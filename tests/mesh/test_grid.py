"""Tensor grids and their fields."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support import COMM, all_midpoints, box, integral, num_cells, owned, owned_corners, volume

import dolfinx_amfem as amfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
dims = pytest.mark.parametrize("dim", [2, 3])
AXES = [5e5 + np.array([0, 100, 300, 700.0]), 6e6 + np.array([0, 50, 250.0]), [-1, -1.1, -1.4]]


def flow(domain, permeability, axis="x"):
    problem = amfem.MixedPoisson(0, permeability, {f"{axis}min": 1, f"{axis}max": 0}, 0)
    return amfem.solve(problem, domain).flow_rate(f"{axis}max")


@dims
def test_the_cells_are_those_of_dolfinx(dim):
    domain = amfem.Domain.from_grid(*[np.linspace(0, 1, 4)] * dim)
    np.testing.assert_allclose(all_midpoints(domain.mesh), all_midpoints(box(dim, 3)))
    assert list(domain.facet_names) == [a + end for a in "xyz"[:dim] for end in ("min", "max")]


@dims
def test_layers_in_series_and_side_by_side(dim):
    k = np.ones((3, 2, 2)[:dim]) * np.reshape([1e-12, 4e-12, 2e-12], (3, 1, 1)[:dim])
    ratios = np.array([1, 0.5, 0.01][:dim])
    given = {"k": k, "along": k[..., None] * ratios, "K": k[..., None, None] * np.diag(ratios)}
    domain = amfem.Domain.from_grid(*AXES[:dim], **(given if COMM.rank == 0 else {}))
    fields, height = domain.fields, 0.4 if dim == 3 else 1
    assert list(fields) == ["k", "along", "K"] and "rock" not in fields
    for permeability, ratio in (
        (fields["k"], 1),
        (fields["K"], 0.5),
        (ufl.diag(fields["along"]), 0.5),
    ):
        assert 1e12 * flow(domain, permeability) == pytest.approx(250 * height / 350)
        assert 1e12 * flow(domain, permeability, "y") == pytest.approx(ratio * 1700 * height / 250)


@dims
def test_each_cell_knows_its_block(dim):
    rng = np.random.default_rng(dim)
    k = rng.random((3, 2, 2)[:dim])
    active = k > 0.3
    coarse = amfem.Domain.from_grid(*AXES[:dim], active=active, k=np.where(active, k, np.nan))
    assert num_cells(coarse) == active.sum() * (2 if dim == 2 else 6) < k.size * (4 * dim - 6)
    for domain in (coarse, amfem.rebalance(amfem.refine(coarse))):
        x = owned_corners(domain.mesh).mean(axis=1).T
        blocks = tuple(np.digitize(x[i], AXES[i]) - 1 for i in range(dim))
        assert domain.fields["k"].function_space.mesh is domain.mesh
        np.testing.assert_array_equal(owned(domain.fields["k"]), k[blocks])
        np.testing.assert_array_equal(k[active][domain.original_cell], k[blocks])
        assert np.isin(domain.fields["k"].x.array, k).all()  # ghosts too


def test_sides_are_tagged_where_blocks_are_active():
    domain = amfem.Domain.from_grid([3, 1, 0], [0, 1, 5], active=[[1, 0], [1, 0]])
    ds = ufl.ds(domain=domain.mesh, subdomain_data=domain.facet_tags)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    moments = {name: integral(x * ds(tag)) for name, tag in domain.facet_names.items()}
    assert moments == pytest.approx({"xmin": 0, "xmax": 3, "ymin": 4.5})
    assert volume(domain) == pytest.approx(3)


@dims
def test_blocks_that_touch_at_a_corner_exchange_nothing(dim):
    active = np.array([[1, 0], [1, 0], [0, 1]]).reshape((3, 2, 1)[:dim])
    domain = amfem.Domain.from_grid(*(range(n + 1) for n in active.shape), active=active)
    solution = amfem.solve(amfem.MixedPoisson(0, 1, {"xmin": 1, "xmax": 0}, 0), domain)
    assert amfem.flow_rate_bounds(solution, "xmax") == pytest.approx((0, 0), abs=1e-9)


def test_no_edge_of_a_porous_image_is_pinched():
    """Each edge of the surface then has two of its triangles, and not four."""
    k = np.random.default_rng(0).random((5, 5, 5))
    domain = amfem.Domain.from_grid(*[range(6)] * 3, active=k > 0.35, k=k)
    assert num_cells(domain) > 6 * (k > 0.35).sum()  # some edges had to be bisected
    assert integral(domain.fields["k"] * ufl.dx) == pytest.approx(k[k > 0.35].sum())
    topology = domain.mesh.topology
    np.testing.assert_array_equal(
        topology.original_cell_index[: len(domain.original_cell)], domain.original_cell
    )
    topology.create_connectivity(2, 3), topology.create_connectivity(2, 1)
    edges = topology.connectivity(2, 1).array.reshape(-1, 3)[mesh.exterior_facet_indices(topology)]
    edges = np.concatenate(COMM.allgather(topology.index_map(1).local_to_global(edges.ravel())))
    assert set(np.unique(edges, return_counts=True)[1]) == {2}


def test_unknown_fields_are_listed():
    with pytest.raises(KeyError, match=r"no field 'K'.*\['k'\]"):
        amfem.Domain.from_grid([0, 1], [0, 1], k=[[1]]).fields["K"]
    assert not amfem.Domain(mesh.create_unit_square(COMM, 1, 1)).fields


@pytest.mark.parametrize(
    ("axes", "named", "message"),
    [
        ([[[0, 1], [0, 1]]], {}, "two or three axes"),
        ([4, 4], {}, r"x axis.*arange"),
        ([[0, 1], [0, 1, 1]], {}, "y axis.*rising"),
        ([[0, np.nan], [0, 1]], {}, "x axis"),
        ([[0, 1], [0, 1, 2]], {"k": [[1], [2]]}, r"\(2, 1\).*\(1, 2\) blocks.*k\.T"),
        ([[0, 1], [0, 1]], {"k": np.ones((2, 2))}, r"enclose \(1, 1\) blocks"),
        ([[0, 1], [0, 1]], {"k": [["sand"]]}, "real numbers"),
        ([[0, 1], [0, 1]], {"active": [[0]]}, "at least one"),
        ([[0, 1], [0, 1]], {"active": [[0.3]]}, "True or False"),
    ],
)
def test_bad_grids(axes, named, message):
    with pytest.raises((ValueError, TypeError), match=message):
        amfem.Domain.from_grid(*axes, **named)
