"""Cells of any shape, and cell arrays, as Gmsh, VTK, meshio and DOLFINx write them."""

import pickle
from itertools import product

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from scipy.io import netcdf_file
from support import COMM, ROOT, box, integral, owned_corners, run_python, shared_file, volume
from vtkmodules import vtkFiltersCore, vtkFiltersGeneral, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkRectilinearGrid

import dolfinx_amfem as amfem
from dolfinx_amfem.mesh.domain import state_of

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
K = np.array([[4, 1, 0.2], [1, 5, 0.3], [0.2, 0.3, 6]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def midpoints(domain):
    return owned_corners(domain.mesh).mean(axis=1)


def values(domain, name):
    field = domain.fields[name]
    return field.x.array.reshape(-1, *field.ufl_shape)[field.function_space.dofmap.list[:, 0]]


def corners_of(domain, tag):
    """The points of the facets with a tag."""
    geometry, tags = state_of(domain).mesh.geometry, state_of(domain).facet_tags
    corners = geometry.facet_corners(np.flatnonzero(tags.select(tag)))
    return set(map(tuple, corners.reshape(-1, 3)))


def hybrid_model(gmsh, dim, order):
    """Boxes of sand for x < 1. Clay for x > 1: in 3D prisms, and above them pyramids and more."""
    model, geo = gmsh.model, gmsh.model.geo
    line = geo.extrude([(0, geo.addPoint(0, 0, 0, 0.6))], 0, 1, 0, [2])[1]
    line, sand, *_ = geo.extrude([line], 1, 0, 0, [2], recombine=True)
    clay = geo.extrude([line], 1, 0, 0, [2])[1]
    if dim == 3:
        solids = geo.extrude([sand, clay], 0, 0, 0.5, [1], recombine=True)
        geo.extrude([solids[0], solids[6]], 0, 0, 0.5)
    geo.synchronize()
    groups = {"sand": (0, 1), "clay": (1, 2), "inlet": (0, 0), "outlet": (2, 2)}
    for number, (name, (low, high)) in enumerate(groups.items(), start=1):
        of_dim = dim - (low == high)
        entities = model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, of_dim)
        model.addPhysicalGroup(of_dim, [tag for _, tag in entities], number, name)
    model.mesh.generate(dim)
    assert len(model.mesh.getElementTypes(dim)) == 2 * dim - 2
    model.mesh.setOrder(order)
    return model


def check_series(domain, sand="sand", inlet="inlet", outlet="outlet"):
    problem = amfem.MixedPoisson(0, {sand: 1, ...: 0.25} if sand else 0.4, {inlet: 5, outlet: 0}, 0)
    assert amfem.solve(problem, domain).flow_rate(outlet) == pytest.approx(1)
    assert integral(1 * ufl.ds(domain.mesh)) == pytest.approx(4 * domain.mesh.topology.dim - 2)


@pytest.mark.parametrize(
    ("ending", "dim", "order"),
    [
        (slow if ending in ("med", "vtk") else pytest.param)(ending, dim, order)
        for ending, dim, order in product(["msh", "msh22", "inp", "med", "vtk"], [2, 3], [1, 2])
        if (ending, dim, order) != ("vtk", 3, 2)  # Gmsh gives its pyramids the wrong type there
    ],
)
def test_mixtures_from_gmsh(gmsh, tmp_path, dim, order, ending):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", "msh" not in ending)
    gmsh.option.setNumber("Mesh.SaveGroupsOfNodes", -(10 ** (dim - 1)))
    hybrid_model(gmsh, dim, order)
    gmsh.write(str(path := tmp_path / f"a.{ending}"))
    domain = amfem.read_domain(path)
    check_series(domain, *((1, 3, 4) if ending == "vtk" else ()))
    assert state_of(domain).assumptions == ()


@pytest.mark.parametrize("dim", [2, 3])
def test_mixtures_in_su2_and_medit(gmsh, tmp_path, dim):
    hybrid_model(gmsh, dim, 1)
    gmsh.write(str(tmp_path / "a.su2"))
    check_series(amfem.read_domain(tmp_path / "a.su2"), None)
    gmsh.write(str(tmp_path / "a.msh22"))
    meshio.read(tmp_path / "a.msh22", "gmsh").write(tmp_path / "a.mesh")
    check_series(amfem.read_domain(tmp_path / "a.mesh"), 1, 3, 4)


@pytest.mark.parametrize(("order", "is_incomplete"), [(2, 0), (2, 1), (3, 0), (3, 1), (4, 0)])
def test_straight_cells_of_any_order_lose_nothing(gmsh, tmp_path, order, is_incomplete):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", is_incomplete)
    model = hybrid_model(gmsh, 3, order)
    gmsh.write(str(tmp_path / "a.msh"))
    for domain in (amfem.Domain.from_gmsh(model), amfem.read_domain(tmp_path / "a.msh")):
        assert (volume(domain), state_of(domain).assumptions) == (pytest.approx(2), ())


@pytest.mark.parametrize("is_recombined", [False, True])
def test_the_corners_of_a_disc(gmsh, is_recombined):
    gmsh.option.setNumber("Mesh.RecombineAll", is_recombined)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteCurve(1, 13)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    domain = amfem.Domain.from_gmsh(gmsh.model, corners_only=not is_recombined, curved=False)
    assert volume(domain) == pytest.approx(3)
    assert f"about {1 - np.cos(np.pi / 12):.2g}," in state_of(domain).assumptions[0]


@pytest.mark.parametrize("is_binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_element_data_of_gmsh(gmsh, tmp_path, version, is_binary):
    model, view = hybrid_model(gmsh, 2, 1), gmsh.view.add("K of rock")
    numbers = np.concatenate(model.mesh.getElements(2)[1])[::-1]
    x = [
        np.mean([model.mesh.getNode(n)[0][0] for n in model.mesh.getElement(e)[1]]) for e in numbers
    ]
    for step in (0, 1):
        rows = np.outer(step * np.ceil(x), K)
        gmsh.view.addModelData(view, step, "", "ElementData", numbers, rows, step, 9)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", is_binary)
    gmsh.view.write(view, str(path := tmp_path / "a.msh"))
    domain = amfem.read_domain(path)
    expected = np.ceil(midpoints(domain)[:, 0, None, None]) * K[:2, :2]
    np.testing.assert_allclose(values(domain, "K of rock"), expected)
    path.write_bytes(path.read_bytes().replace(b"$ElementData\n2", b"$ElementData\n7"))
    with pytest.warns(UserWarning, match="cell arrays cannot be read"):
        assert not amfem.read_domain(path).fields


@pytest.mark.parametrize("ending", ["vtu", slow("vtk"), slow("xdmf"), slow("med")])
def test_cell_arrays_of_a_mixture_from_meshio(tmp_path, ending):
    """A section at y = 0, with a triangle between two quadrilaterals in the file."""
    x = np.array([(x, 0, z) for x in range(4) for z in (0, 1)], float)
    cells = [
        ("quad", [[0, 2, 3, 1]]),
        ("triangle", [[2, 4, 5], [2, 5, 3]]),
        ("quad", [[4, 6, 7, 5]]),
    ]
    k = [np.array([0.5]), np.array([1.5, 1.5]), np.array([2.5])]
    if ending == "med":  # it has one list for each shape
        cells, k = [("quad", cells[0][1] + cells[2][1]), cells[1]], [np.array([0.5, 2.5]), k[1]]
    arrays = {"k": k, "b": [np.outer(v, [1, 0, 2]) for v in k], "K": [np.outer(v, K) for v in k]}
    content, path = pickle.dumps(meshio.Mesh(x, cells, cell_data=arrays)), tmp_path / f"a.{ending}"
    run_python("-c", f"import pickle; pickle.loads({content}).write({str(path)!r})")
    domain = amfem.read_domain(path)
    k = np.floor(midpoints(domain)[:, 0]) + 0.5
    np.testing.assert_allclose(values(domain, "k"), k)
    np.testing.assert_allclose(values(domain, "b"), np.outer(k, [1, 2]))
    np.testing.assert_allclose(values(domain, "K"), k[:, None, None] * K[::2, ::2])
    assert ending == "med" or domain.original_cell.tolist() == [0, 0, 1, 2, 3, 3]


@pytest.mark.parametrize("kind", ["xdmf", "pvd"])
@pytest.mark.parametrize(("dim", "name"), [(2, "quadrilateral"), (3, "hexahedron")])
def test_functions_and_tags_from_dolfinx(tmp_path, dim, name, kind):
    msh = box(dim, 2, cell_type=mesh.CellType[name])
    field = fem.Function(fem.functionspace(msh, ("DG", 0, (dim, dim))), name="K")
    field.interpolate(lambda x: np.outer(K[:dim, :dim], np.ceil(2 * x[0])))
    if kind == "xdmf":
        left = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] == 0)
        for stem in ("a", "facets"):
            with io.XDMFFile(
                COMM, tmp_path / f"{stem}.xdmf", "w", io.XDMFFile.Encoding.ASCII
            ) as file:
                file.write_mesh(msh)
                if stem == "a":
                    file.write_function(field)
                else:
                    file.write_meshtags(mesh.meshtags(msh, dim - 1, left, 3), msh.geometry)
        domain = amfem.read_domain(tmp_path / "a.xdmf", facets=tmp_path / "facets.xdmf")
        assert [x for x, *_ in corners_of(domain, 3)] == [0] * 3 ** (dim - 1)
    else:
        with io.VTKFile(COMM, tmp_path / "a.pvd", "w") as file:
            file.write_function(field)
        domain = amfem.read_domain(next(tmp_path.glob("*.pvtu")))
    expected = np.ceil(2 * midpoints(domain)[:, 0, None, None]) * K[:dim, :dim]
    np.testing.assert_allclose(values(domain, "K"), expected)
    assert list(domain.fields) == ["K"]


@pytest.mark.parametrize("layers", [0, 2])
@pytest.mark.parametrize("ending", ["vti", "vtr", "vts", "vtu", slow("vtk"), slow("voxels.vtk")])
def test_grids_from_vtk(tmp_path, ending, layers):
    counts, spacing = (4, 3, max(layers, 1)), np.array([1, 2, 0.5])
    grid = vtkRectilinearGrid() if ending == "vtr" else vtkImageData()
    grid.SetExtent(0, 4, 0, 3, 0, layers)
    if ending == "vtr":
        for axis, step, count in zip("XYZ", spacing, (4, 3, layers), strict=True):
            getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(9 + step * np.arange(count + 1), 1))
    else:
        grid.SetOrigin(9, 9, 9), grid.SetSpacing(*spacing)
    k = np.random.default_rng(0).random(counts)
    symmetric = np.outer(k.ravel("F"), [4, 5, 6, 1, 0.3, 0.2])
    for name, rows in {"k": k.ravel("F"), "K": symmetric}.items():
        (array := numpy_to_vtk(rows, 1)).SetName(name)
        grid.GetCellData().AddArray(array)
    filters = {
        "vts": vtkFiltersGeneral.vtkImageDataToPointSet,
        "vtu": vtkFiltersCore.vtkAppendFilter,
        "voxels.vtk": vtkFiltersCore.vtkAppendFilter,
    }
    if ending in filters:
        (change := filters[ending]()).SetInputData(grid)
        change.Update()
        grid = change.GetOutput()
    writer = vtkIOLegacy.vtkDataSetWriter() if "vtk" in ending else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetInputData(grid), writer.SetFileName(str(path := tmp_path / f"a.{ending}"))
    if "vtk" in ending and layers:
        writer.SetFileTypeToBinary()
    writer.Write()
    domain, dim = amfem.read_domain(path), 3 if layers else 2
    k = k[tuple(((midpoints(domain) - 9) // spacing).astype(int).clip(0).T)]
    assert volume(domain) == pytest.approx(24)
    np.testing.assert_allclose(values(domain, "k"), k)
    np.testing.assert_allclose(values(domain, "K"), k[:, None, None] * K[:dim, :dim])


# The corners of each shape in the unit cube, and the nodes of its faces in the programs' manuals.
ABAQUS = {
    "CPS4": ([0, 1, 2, 3], "12 23 34 41"),
    "C3D5": ([0, 1, 2, 3, 4], "1234 152 253 354 451"),
    "C3D6": ([0, 1, 3, 4, 5, 7], "123 465 1452 2563 3641"),
    "DC3D8": (range(8), "1234 5876 1562 2673 3784 4851"),
}
EXODUS = {
    "QUAD4": ([0, 1, 2, 3], "12 23 34 41"),
    "PYRAMID5": ([0, 1, 2, 3, 4], "125 235 345 415 1432"),
    "WEDGE6": ([0, 1, 3, 4, 5, 7], "1254 2365 1463 132 456"),
    "HEX8": (range(8), "1265 2376 3487 4158 1432 5678"),
}


def check_faces(domain, x, faces, prefix=None):
    for number, face in enumerate(faces.split(), start=1):
        expected = {tuple(x[int(node) - 1]) for node in face}
        assert corners_of(domain, f"{prefix}{number}" if prefix else number) == expected


@pytest.mark.parametrize("kind", ABAQUS)
def test_the_faces_of_abaqus(tmp_path, kind):
    x, faces = CUBE[ABAQUS[kind][0]], ABAQUS[kind][1]
    lines = ["*Node", *(f"{i}, {a}, {b}, {c}" for i, (a, b, c) in enumerate(x, start=1))]
    lines += [f"*Element, type={kind}", ", ".join(map(str, [1, *range(1, len(x) + 1)]))]
    lines += [f"*Surface, name=s{i + 1}\n1, S{i + 1}" for i in range(len(faces.split()))]
    (path := tmp_path / "a.inp").write_text("\n".join([*lines, "*Surface, name=all\n1"]))
    check_faces(domain := amfem.read_domain(path), x, faces, "s")
    state = state_of(domain)
    assert state.facet_tags.select("all").sum() == len(state.mesh.geometry.boundary)


@pytest.mark.parametrize("kind", EXODUS)
def test_the_sides_and_variables_of_exodus(tmp_path, kind):
    x, faces = CUBE[EXODUS[kind][0]], EXODUS[kind][1]
    arrays = {
        "coord": x.T,
        "connect1": [np.arange(len(x)) + 1],
        "vals_elem_var1eb1": [[1.5], [2.5]],
    }
    arrays |= {"name_elem_var": [[b"k"]], "attrib1": [[0.3]], "attrib_name1": [[b"n"]]}
    for side in range(1, len(faces.split()) + 1):
        arrays |= {f"elem_ss{side}": [1], f"side_ss{side}": [side]}
    with netcdf_file(tmp_path / "a.exo", "w") as file:
        for name, array in zip(arrays, map(np.array, arrays.values()), strict=True):
            for axis, size in enumerate(array.shape):
                file.createDimension(f"{name}_{axis}", size)
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            code = {"f": "d", "i": "i", "S": "c"}[array.dtype.kind]
            file.createVariable(name, code, axes)[:] = array
        file.variables["connect1"].elem_type = kind
    check_faces(domain := amfem.read_domain(tmp_path / "a.exo"), x, faces)
    assert (values(domain, "k")[0], values(domain, "n")[0]) == (2.5, 0.3)


def test_a_node_set_tags_only_whole_faces(tmp_path):
    nodes = "".join(f"{i}, {a}, {b}, {c}\n" for i, (a, b, c) in enumerate(CUBE, start=1))
    rest = "*Element, type=C3D8\n1,1,2,3,4,5,6,7,8\n*Nset, nset=low\n1,2,3,4,6,8\n"
    (path := tmp_path / "a.inp").write_text(f"*Node\n{nodes}{rest}")
    assert corners_of(amfem.read_domain(path), "low") == set(map(tuple, CUBE[:4]))


def test_a_hexahedron_of_dolfin_and_of_netgen(tmp_path):
    rows = enumerate(CUBE[[0, 1, 3, 2, 4, 5, 7, 6]])
    vertices = "".join(f'<vertex index="{i}" x="{x}" y="{y}" z="{z}"/>' for i, (x, y, z) in rows)
    corners = " ".join(f'v{i}="{i}"' for i in range(8))
    points = "".join(f"{x} {y} {z}\n" for x, y, z in CUBE)
    files = {
        "a.xml": f'<dolfin><mesh celltype="hexahedron" dim="3"><vertices>{vertices}</vertices>'
        f'<cells><hexahedron index="0" {corners}/></cells></mesh></dolfin>',
        "a.vol": f"mesh3d\nvolumeelements\n1\n1 8 1 2 3 4 5 6 7 8\npoints\n8\n{points}endmesh",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        assert volume(amfem.read_domain(tmp_path / name)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "sums"),
    [("mixture.msh", (4.5, 1.5 / 2 + 1.25 / 3 + 1.75 / 2)), ("image.vti", (4, 2.25))],
)
def test_small_files_with_a_field(name, sums):
    """The image has x and y exchanged by its direction, and its last voxel blanked."""
    domain = amfem.read_domain(ROOT / "tests" / "fixtures" / name)
    k, y = domain.fields["k"], ufl.SpatialCoordinate(domain.mesh)[1]
    assert [integral(k * ufl.dx), integral(k * y * ufl.dx)] == pytest.approx(sums)


def test_a_real_mixture():
    path = shared_file("meshes/scikit-fem-mixedtriquad.msh")
    arrays, domain = meshio.read(path), amfem.read_domain(path)
    rings = [arrays.points[arrays.cells_dict[shape]] for shape in ("triangle", "quad")]
    area = sum(abs(np.cross(x, np.roll(x, 1, axis=1))[..., 2].sum(axis=1)).sum() for x in rings) / 2
    assert (domain.original_cell.max() + 1, volume(domain)) == (52, pytest.approx(area))
