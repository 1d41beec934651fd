"""Files for ParaView, as VTK reads them back."""

from xml.etree import ElementTree

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from bent import ring, shell
from dolfinx import fem, geometry, mesh
from support import COMM, box, random_function, random_mesh, sides
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import dolfinx_amfem as amfem


def read_back(collection):
    grids = []
    for step in ElementTree.parse(collection).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(collection.parent / step.get("file")))
        reader.Update()
        grids.append(reader.GetOutput())
    return grids


def cell_array(grid, name):
    return vtk_to_numpy(grid.GetCellData().GetArray(name))


def sizes(grid, name):
    measure = vtkCellSizeFilter()
    measure.SetInputData(grid)
    measure.Update()
    return cell_array(measure.GetOutput(), name)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 4), (3, 1), (3, 3)])
def test_vtk_interpolates_the_exact_fields(folder, dim, degree):
    problem = amfem.MixedPoisson(lambda x: 1 + 9 * x[0] * x[1], degree=degree)
    solution = amfem.solve(problem, sides(random_mesh(dim, 2, 0)))
    (grid,) = read_back(amfem.write(folder / "a & <b>", solution))
    assert sizes(grid, "Area" if dim == 2 else "Volume").sum() == pytest.approx(1)

    assert_interpolates(grid, solution.fields)


def assert_interpolates(grid, functions):
    """VTK's value at a point of each cell is that of DOLFINx."""
    msh = next(iter(functions.values())).function_space.mesh
    dim, points, values = msh.topology.dim, [], {name: [] for name in functions}
    for i in range(grid.GetNumberOfCells()):
        cell, point = grid.GetCell(i), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.17, 0.31, 0.23 * (dim - 2)], point, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        points.append(point)
        for name in functions:
            values[name].append(weights @ vtk_to_numpy(grid.GetPointData().GetArray(name))[nodes])
    tree = geometry.bb_tree(msh, dim)
    cells = geometry.compute_colliding_cells(
        msh, geometry.compute_collisions_points(tree, np.array(points)), np.array(points)
    )
    here = np.flatnonzero(np.diff(cells.offsets))
    where = np.array(points)[here], cells.array[cells.offsets[here]]
    for name, function in functions.items():
        shape = function.ufl_shape
        found = np.reshape(values[name], (-1, *[3] * len(shape)))[here, *map(slice, shape)]
        np.testing.assert_allclose(found, function.eval(*where).reshape(found.shape), atol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_plain_functions_of_any_element_under_any_name(folder, dim):
    msh = random_mesh(dim, 2, 0)
    kinds = {
        "x": ("P", 3),
        'a "b" & <c>': ("N1curl", 2),
        "σ_ü": ("N2curl", 1),
        "rank": ("BDM", 2),
        "../v": ("P", 2, (dim,)),
        "tensor": ("DG", 1, (dim, dim)),
    }
    functions = {name: random_function(msh, kind) for name, kind in kinds.items()}
    pair = [element("RT", msh.basix_cell(), 2), element("DG", msh.basix_cell(), 1)]
    w = random_function(msh, mixed_element(pair), "w")
    (grid,) = read_back(amfem.write(folder / "plain", functions | {"w": w}))
    assert_interpolates(grid, functions | {f"w_{i}": w.sub(i).collapse() for i in (0, 1)})

    w_1 = w.sub(1).collapse()
    assert len(read_back(amfem.write(folder / "together", [w, w_1]))) == 1
    assert len(read_back(amfem.write(folder / "in_turn", [w, w]))) == 2


def test_a_symmetric_tensor_is_written_in_full(folder):
    function = fem.Function(fem.functionspace(box(2, 1), ("DG", 0, (2, 2), True)), name="s")
    function.interpolate(lambda x: np.outer([1, 2, 2, 3], np.ones(x.shape[1])))
    (grid,) = read_back(amfem.write(folder / "s", function))
    assert (vtk_to_numpy(grid.GetPointData().GetArray("s")) == [1, 2, 0, 2, 3, 0, 0, 0, 0]).all()


def test_a_custom_problem_with_its_numbers_and_parts(folder):
    def solve(domain):
        return {"$u^": random_function(domain.mesh, ("P", 1, (2,))), "λ": 2.5}

    def estimate(domain, fields):
        return {"<part>": random_function(domain.mesh, ("DG", 0))}

    result = amfem.adapt(amfem.CustomProblem(solve, estimate), box(2, 1), max_levels=2)
    (grid,) = read_back(amfem.write(folder / "custom", result))
    assert grid.GetFieldData().GetArray("λ").GetValue(0) == 2.5
    assert cell_array(grid, "<part>").sum() == pytest.approx(result.estimate.eta**2)
    for draw in (amfem.plot.field, amfem.plot.flux, amfem.plot.indicators, amfem.plot.convergence):
        draw(result, path=folder / "picture.png")
    with pytest.raises(ValueError, match="is a scalar"):
        amfem.plot.potential(result)


def test_what_cannot_be_shown(folder):
    u, v = (random_function(box(2, 1), ("P", 1)) for _ in range(2))
    square = mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral)
    for source, message in [
        ({"u": u, "v": v}, "different meshes"),
        ({"u": 2 * u}, "Expected Functions"),
        ({"a\nb": u}, "printable"),
        (random_function(square, ("P", 1)), "quadrilateral"),
        (3.0, "not float"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            amfem.write(folder / "no", source)
    for options, message in [
        ({"name": "u.png"}, "given as path"),
        ({"component": 0}, "no component"),
        ({"exaggeration": 0}, "positive"),
        ({"contours": 0.5}, "whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            amfem.plot.field(u, **options)


def test_every_level_with_indicators_and_tags(folder):
    domain = sides(box(2, 1)).tag_cells(lower=lambda x: x[1] < x[0])
    run = list(amfem.levels(amfem.MixedPoisson(1.0), domain, max_levels=3))
    grids = read_back(amfem.write(folder / "new" / "run.pvd", iter(run)))
    assert [grid.GetNumberOfCells() for grid in grids] == [r.cells for r in run[-1].history]
    for grid, level in zip(grids, run, strict=True):
        assert cell_array(grid, "eta_squared").sum() == pytest.approx(level.estimate.eta**2)
        assert sizes(grid, "Area") @ cell_array(grid, "cell_tags") == pytest.approx(0.5)
    for facets in read_back(folder / "new" / "run_facets.pvd"):
        assert sizes(facets, "Length") @ cell_array(facets, "facet_tags") == pytest.approx(1 + 2)


@pytest.fixture(scope="module", params=["l_shape", "fichera"])
def result(request):
    example = getattr(amfem.gallery, request.param)()
    return amfem.adapt(example.problem, example.domain, max_levels=3)


def test_writing_where_it_cannot(folder, result):
    with pytest.raises(ValueError, match=r"\.pvd"):
        amfem.write(folder / "out.xdmf", result)
    if COMM.rank == 0:
        (folder / "file").touch()
    COMM.barrier()
    with pytest.raises(OSError, match="file"):
        amfem.write(folder / "file" / "out.pvd", result)


@pytest.mark.parametrize("make", [ring, shell])
def test_vtk_finds_curved_cells_on_their_surface(folder, make):
    domain = make()
    x = fem.Function(fem.functionspace(domain.mesh, ("DG", 4)), name="x")
    x.interpolate(lambda x: x[0])
    (grid,) = read_back(amfem.write(folder / "x", x))
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert np.allclose(vtk_to_numpy(grid.GetPointData().GetArray("x")), points[:, 0], atol=1e-3)
    amfem.write(folder / "domain", domain)
    (facets,) = read_back(folder / "domain_facets.pvd")
    for i in range(facets.GetNumberOfCells()):
        cell, point = facets.GetCell(i), [0.0] * 3
        cell.EvaluateLocation(reference(0), [0.17, 0.31, 0], point, [0.0] * 15)
        radius = np.linalg.norm(point)
        assert radius == pytest.approx(cell_array(facets, "facet_tags")[i], rel=1e-4)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_sheets_have_a_file_of_their_own(dim, folder):
    """Beside the rock, a fracture with T = 2 carries 2 down a linear potential."""
    domain = sides(box(dim, 2)).tag_facets(fracture=lambda x: np.isclose(x[1], 0.5))
    sheets = {"fracture": amfem.Sheet(1.0, 2.0)}
    problem = amfem.MixedPoisson(0.0, 1.0, {"left": 1.0, "right": 0.0}, 0.0, sheets=sheets)
    amfem.write(folder / "run.pvd", amfem.solve(problem, domain))
    COMM.barrier()
    (cells,), (facets,) = (read_back(folder / name) for name in ("run.pvd", "run_sheets.pvd"))
    x, data = vtk_to_numpy(facets.GetPoints().GetData()), facets.GetPointData()
    assert np.isclose(sizes(facets, "Length" if dim == 2 else "Area").sum(), 1)
    assert np.allclose(vtk_to_numpy(data.GetArray("potential")), 1 - x[:, 0])
    assert np.allclose(vtk_to_numpy(data.GetArray("flow")), [2, 0, 0])
    assert np.allclose(vtk_to_numpy(cells.GetPointData().GetArray("flux")), [1, 0, 0])
