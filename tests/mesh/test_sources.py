"""Domains from arrays, Gmsh models and submeshes, and the seams that any mesh may hide."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from dolfinx.io import gmsh as gmshio
from scipy.spatial.transform import Rotation
from support import (
    COMM,
    ROOT,
    box,
    create_mesh,
    integral,
    num_cells,
    random_arrays,
    sides,
    volume,
)

import dolfinx_amfem as amfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
dims = pytest.mark.parametrize("dim", [2, 3])
SQUARE, HALVES = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]


def check_series(domain):
    """K = 1 and K = 1/4 on two unit boxes in a row, under a drop of 5."""
    problem = amfem.MixedPoisson(0, {"sand": 1, "clay": 0.25}, {"inlet": 5, "outlet": 0}, 0)
    assert amfem.solve(problem, domain).flow_rate("outlet") == pytest.approx(1)


def series(dim):
    points, cells = random_arrays(dim, 2, 0)
    points[:, 0] = np.rint(2 * points[:, 0])
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    facets = facets[(np.ptp(points[facets, 0], axis=1) == 0) & (points[facets[:, 0], 0] != 1)]
    return points, cells, points[cells, 0].mean(axis=1) > 1, facets, points[facets[:, 0], 0]


NAMES = {"cell_names": {"sand": 0, "clay": 1}, "facet_names": {"inlet": 0, "outlet": 2}}


@dims
def test_from_arrays_on_rank_zero(dim):
    arrays = series(dim) if COMM.rank == 0 else [None] * 5
    check_series(amfem.Domain.from_arrays(*arrays, **NAMES))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_section_is_two_dimensional(axis):
    points, *rest = series(2)
    points = np.insert(points, axis, 6e6, axis=1)
    check_series(amfem.Domain.from_arrays(points, *rest, **NAMES))
    domain = amfem.Domain(create_mesh(points, rest[0]))
    assert (domain.mesh.geometry.dim, volume(domain)) == (2, pytest.approx(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.transpose(SQUARE), HALVES), "2 or 3 coordinates"),
        ((SQUARE, np.add(HALVES, 1)), "subtract 1"),
        ((SQUARE, [[0, 1, 2, 3, 0]]), "row of 3 or 4 point indices"),
        ((SQUARE, HALVES, [1, 2, 3]), "cell_tags must be 2 integers"),
        ((SQUARE, HALVES, [1, 0.5]), "cell_tags must be 2 integers"),
        ((SQUARE, HALVES, None, [[0, 1]]), "together"),
        ((SQUARE, [[0, 1, 1]]), "degenerate"),
        ((np.eye(3), [[0, 1, 2]]), "tilted"),
    ],
)
def test_bad_arrays(arguments, message):
    with pytest.raises(ValueError, match=message):
        amfem.Domain.from_arrays(*arguments)


def series_model(gmsh, dim):
    model, occ = gmsh.model, gmsh.model.occ
    sand, clay = (
        (dim, occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1))
        for x in (0, 1)
    )
    occ.fragment([sand], [clay])
    occ.synchronize()
    groups = {"sand": (0, 1), "clay": (1, 2), "inlet": (0, 0), "outlet": (2, 2)}
    for number, (name, (low, high)) in enumerate(groups.items()):
        of_dim = dim - (low == high)
        entities = model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, of_dim)
        model.addPhysicalGroup(of_dim, [tag for _, tag in entities], 1 + number % 2, name)
    model.mesh.setSize(model.getEntities(0), 1)
    model.mesh.generate(dim)
    return model


@dims
def test_gmsh_models_and_mesh_data(gmsh, dim):
    model = series_model(gmsh, dim)
    check_series(amfem.Domain.from_gmsh(model if COMM.rank == 0 else None))
    data = gmshio.model_to_mesh(model, COMM, 0)
    check_series(amfem.Domain(data))
    groups = data.physical_groups
    domain = amfem.Domain(*data[:3], cell_names=groups, facet_names=groups)
    assert dict(domain.cell_names) == {"sand": 1, "clay": 2}
    assert dict(domain.facet_names) == {"inlet": 1, "outlet": 2}

    model.mesh.setOrder(2)
    check_series(amfem.Domain.from_gmsh(model))
    model.mesh.partition(2)
    check_series(amfem.Domain.from_gmsh(model, corners_only=True))


def test_one_of_several_partitions_is_pointed_out(gmsh, folder):
    if COMM.rank == 0:
        series_model(gmsh, 2).mesh.partition(2)
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(folder / "a.msh"))
    with pytest.warns(UserWarning) as caught:
        amfem.read_domain(folder / "a_1.msh")
    assert "only 1 of 2 partitions" in str(caught[0].message)


def test_gmsh_models_that_lack_something(gmsh):
    with pytest.raises(ValueError, match="generate"):
        amfem.Domain.from_gmsh(gmsh.model)
    with pytest.raises(TypeError, match="read_domain"):
        amfem.Domain.from_gmsh("a.msh")
    series_model(gmsh, 2).removePhysicalGroups([(2, 2)])
    with pytest.warns(UserWarning, match="in no physical group"):
        assert volume(amfem.Domain.from_gmsh(gmsh.model)) == pytest.approx(2)


@dims
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_submesh(dim, ghosts):
    whole = box(dim, 4, ghost_mode=ghosts)
    cells = mesh.locate_entities(whole, dim, lambda x: x[1] < 0.26)
    part = mesh.create_submesh(whole, dim, cells)[0]
    K = fem.Function(fem.functionspace(part, ("DG", 0)))
    K.x.array[:] = 8
    problem = amfem.MixedPoisson(0, K, {"left": 1, "right": 0}, 0)
    for domain in (sides(part), amfem.refine(sides(part))):
        assert amfem.solve(problem, domain).flow_rate("right") == pytest.approx(2)


def test_a_side_of_a_solid_as_a_submesh():
    whole = box(3, 2)
    side = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[1] == 1))[0]
    K = fem.Function(fem.functionspace(side, ("DG", 0)))
    K.interpolate(lambda x: 1 + 2 * (x[2] > 0.5))
    problem = amfem.MixedPoisson(0, K, {"left": 1, "right": 0}, 0)
    assert amfem.solve(problem, sides(side)).flow_rate("right") == pytest.approx(2)


def test_files_in_pieces_and_pairs_reach_all_ranks(folder):
    with io.VTKFile(COMM, folder / "box.pvd", "w") as file:
        file.write_mesh(box(3, 3))
    COMM.barrier()
    domain = amfem.read_domain(next(folder.glob("*.pvtu")))
    assert (num_cells(domain), integral(1 * ufl.ds(domain.mesh))) == (162, pytest.approx(6))
    faults = ROOT / "tests" / "data" / "faults"
    domain = amfem.read_domain(faults / "pair_mesh.xdmf", facets=faults / "pair_facets.xdmf")
    problem = amfem.MixedPoisson(0, {1: 2, 2: 2}, {3: 1, 4: 0}, 0)
    assert amfem.solve(problem, domain).flow_rate(4) == pytest.approx(2)


def placed(points, how):
    """As they are, or thin, turned and far from the origin."""
    dim = points.shape[1]
    if how == "plain":
        return points
    turn = Rotation.from_rotvec([0, 0, 0.4] if dim == 2 else [0.1, 0.2, 0.4]).as_matrix()
    thin = points * np.array([1e3, 1e3, 1e-2])[-dim:]
    return thin @ (turn[:dim, :dim] if how == "turned" else np.eye(dim)) + 5e6


@dims
@pytest.mark.parametrize("how", ["plain", "thin", "turned"])
@pytest.mark.parametrize(("n", "gap"), [(2, 0), (3, 0), (4, 0), (2, 1e-3)])
def test_boxes_that_touch_without_being_joined(dim, how, n, gap):
    (x, lower), (y, upper) = random_arrays(dim, 2, 0), random_arrays(dim, n, 1)
    y[:, -1] += 1 + gap
    arrays = placed(np.vstack([x, y]), how), np.vstack([lower, upper + len(x)])
    for make in (amfem.Domain.from_arrays, lambda *arrays: amfem.Domain(create_mesh(*arrays))):
        if gap:
            assert num_cells(make(*arrays)) == len(arrays[1])
        else:
            with pytest.warns(UserWarning, match="hanging nodes or unmerged faces"):
                make(*arrays)


def test_one_hanging_node_is_located():
    with pytest.warns(UserWarning, match=r"3 facets.*\((0, 0|0.5, 0.5)\), \((1, 1|0.5, 0.5)\)"):
        amfem.Domain.from_arrays([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]])


@dims
@pytest.mark.parametrize("how", ["plain", "thin", "turned"])
def test_graded_meshes_with_a_notch_raise_no_alarm(dim, how):
    grid = box(dim, 6, MPI.COMM_SELF)
    steps, cells = np.rint(6 * grid.geometry.x[:, :dim]).astype(int), grid.geometry.dofmaps[0]
    cells = cells[(steps[cells].mean(axis=1)[:, -2:] < 3).any(axis=1)]
    small = 1e-7 if how == "plain" else 1e-3
    points = np.array([-1, -0.1, -small, 0, small, 0.1, 1])[steps]
    assert num_cells(amfem.Domain.from_arrays(placed(points, how), cells)) == len(cells)


def test_a_cut_is_no_fault():
    domain = amfem.Domain(box(2, 2)).tag_facets(wall=lambda x: x[0] == 0.5).cut("wall")
    again = amfem.Domain(amfem.refine(domain).mesh)
    assert integral(1 * ufl.ds(again.mesh)) == pytest.approx(6)
