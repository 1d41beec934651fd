import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import geometry
from support import COMM, box, random_mesh, sides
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

    points, values = [], []
    for i in range(grid.GetNumberOfCells()):
        cell, point = grid.GetCell(i), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.17, 0.31, 0.23 * (dim - 2)], point, weights)
        nodes = [cell.GetPointId(k) for k in range(len(weights))]
        arrays = [vtk_to_numpy(grid.GetPointData().GetArray(n)) for n in ("flux", "potential")]
        points.append(point)
        values.append(np.append(*(weights @ array[nodes] for array in arrays)))
    msh = solution.domain.mesh
    tree = geometry.bb_tree(msh, dim)
    cells = geometry.compute_colliding_cells(
        msh, geometry.compute_collisions_points(tree, np.array(points)), np.array(points)
    )
    here = np.flatnonzero(np.diff(cells.offsets))
    where = np.array(points)[here], cells.array[cells.offsets[here]]
    np.testing.assert_allclose(np.array(values)[here, :dim], solution.flux.eval(*where), atol=1e-12)
    np.testing.assert_allclose(
        np.array(values)[here, 3:], solution.potential.eval(*where), atol=1e-12
    )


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


def test_pictures_cover_the_section(folder, result):
    for draw in (amfem.plot.mesh, amfem.plot.indicators, amfem.plot.potential, amfem.plot.flux):
        ax = draw(result, folder / "picture.png", cut=("x", 0.3))
        assert (ax is None) == (COMM.rank > 0)
        if ax:
            corners = [path.vertices for path in ax.collections[0].get_paths()]
            areas = [
                abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in (c.T for c in corners)
            ]
            assert sum(areas) == pytest.approx(3)
            assert (folder / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_the_convergence_plot_has_the_optimal_slope(folder, result):
    if ax := amfem.plot.convergence(result, folder / "rates.pdf"):
        data, line = (np.log(line.get_xydata()) for line in ax.lines)
        np.testing.assert_allclose(np.exp(data), [(r.dofs, r.eta) for r in result.history])
        assert np.divide(*(line[1] - line[0])) == pytest.approx(-result.domain.mesh.topology.dim)


def test_a_cut_that_misses():
    with pytest.raises(ValueError, match="from 0 to 1"):
        amfem.plot.mesh(box(3, 1), cut=("z", 2))


def test_history_as_csv_text_and_html(folder, result):
    result.history.to_csv(folder / "history.csv")
    COMM.barrier()
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert [(int(row["dofs"]), float(row["eta"])) for row in rows] == [
        (r.dofs, r.eta) for r in result.history
    ]
    assert len(repr(result).splitlines()) == 5
    assert f"{result.solution.dofs:,} unknowns" in repr(result)
    assert (
        len(ElementTree.fromstring(f"<div>{result._repr_html_()}</div>").findall("table/tr")) == 4
    )
