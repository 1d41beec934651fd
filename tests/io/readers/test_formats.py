"""Each format as its programs write it, and small files that are easy to misread."""

import gzip
import re
import shutil
import subprocess
from itertools import combinations, product

import numpy as np
import pytest
from scipy.io import netcdf_file
from support import ROOT, random_arrays, run_python

import dolfinx_amfem as amfem
from dolfinx_amfem.mesh.domain import state_of

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("error::UserWarning")]
FAULTS, FIXTURES = ROOT / "tests" / "data" / "faults", ROOT / "tests" / "fixtures"


def groups(domain, kind):
    """By name, or else by number: the measure of each group and the x of its centre."""
    state = state_of(domain)
    mesh, tags = state.mesh, getattr(state, f"{kind}_tags")
    result = {}
    for tag in [*tags.names, *(n for n in tags.numbers if n not in tags.names.values())]:
        members = np.flatnonzero(tags.select(tag))
        if kind == "cell":
            sizes, x = mesh.geometry.volumes[members], mesh.geometry.midpoints(members)
        else:
            members = members[np.isin(members, mesh.geometry.facet_slots[:, 0])]
            sizes, x = mesh.geometry.areas(members), mesh.geometry.facet_corners(members).mean(1)
        result[tag] = pytest.approx((sizes.sum(), sizes @ x[:, 0] / sizes.sum()), abs=1e-6)
    return result


def check(domain, count, volume, cells, facets):
    mesh = state_of(domain).mesh
    assert (len(mesh.cells), mesh.geometry.volumes.sum()) == (count, pytest.approx(volume))
    assert (cells, facets) == (groups(domain, "cell"), groups(domain, "facet"))


def written(folder, **files):
    """Write files whose last underscore stands for a dot, and return the first."""
    paths = [folder / ".".join(name.rsplit("_", 1)) for name in files]
    for path, content in zip(paths, files.values(), strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return paths[0]


LOWER, UPPER, BOTH, LEFT, RIGHT = (0.5, 2 / 3), (0.5, 1 / 3), (1, 0.5), (1, 0), (1, 1)
SOILS, NUMBERS = {"sand": LOWER, "clay": UPPER}, {1: LOWER, 2: UPPER}
ENDS = {"inlet": LEFT, "outlet": RIGHT}
STRIP = {"sand": (1, 0.5), "clay": (1, 1.5)}
RIGHT_RESULTS = {
    "vtu_two_pieces.vtu": (2, 1, {}, {}),
    "vtu_float_field.vtu": (2, 1, {}, {}),
    "vtu_big_modulus.vtu": (2, 1, {}, {}),
    "vtu_materialids.vtu": (2, 1, {0: LOWER, 1: UPPER}, {}),
    "xz_section.vtu": (2, 1, {}, {}),
    "inp_two_parts.inp": (4, 4, {}, {}),
    "inp_set_on_wrong_cells.inp": (2, 1, {"clay": UPPER}, {}),
    "inp_set_continued.inp": (2, 1, {"clay": BOTH}, {}),
    "inp_set_of_sets.inp": (2, 1, {"a": LOWER, "b": UPPER, "both": BOTH}, {}),
    "inp_surface.inp": (2, 1, {}, {"inlet": LEFT}),
    "inp_bom.inp": (2, 1, SOILS, {}),
    "inp_heat_element.inp": (2, 1, {}, {}),
    "inp_plane_strain.inp": (2, 1, {}, {}),
    "inp_two_node_blocks.inp": (1, 0.5, {}, {}),
    "legacy.xml": (2, 1, NUMBERS, {3: LEFT, 4: RIGHT}),
    "dolfin_domains.xml": (2, 1, NUMBERS, {}),
    "packed.xml.gz": (2, 1, {}, {}),
    "med_groups.med": (2, 1, SOILS | {"soil": BOTH}, ENDS),
    "su2_markers.su2": (2, 1, {}, ENDS),
    "netgen_names.vol": (2, 1, SOILS, ENDS),
    "packed.vol.gz": (2, 1, SOILS, ENDS),
    "tetgen.ele": (1, 1 / 6, {7: (1 / 6, 0.25)}, {5: (0.5, 1 / 3)}),
    "triangle2d.node": (2, 1, NUMBERS, {}),
    "medit_required_edges.mesh": (1, 0.5, {1: UPPER}, {5: (1, 0.5)}),
    "ogs_slab.xdmf": (2, 1, {}, {}),
    "exodus.exo": (2, 1, {1: BOTH}, {}),
    "gmsh22_parametric.msh": (8, 2, STRIP, {"inlet": LEFT, "outlet": (1, 2)}),
    "gmsh_export.bdf": (8, 2, {1: (1, 0.5), 2: (1, 1.5)}, {4: LEFT, 6: (1, 2)}),
    "collection_without_geometry.xmf": (2, 1, {}, {}),
    "med2.med": (2, 1, {}, {}),
    "bare_heading.vol": (1, 1 / 6, {1: (1 / 6, 0.25)}, {1: (0.5, 1 / 3)}),
    "fluid_tetrahedron.inp": (1, 1 / 6, {"water": (1 / 6, 0.25)}, {}),
    "wall_is_zero.xml": (1, 0.5, {}, {0: (2**0.5, 0.5), 1: LEFT}),
}


@pytest.mark.parametrize("name", RIGHT_RESULTS)
def test_faults(name):
    check(amfem.read_domain(FAULTS / name), *RIGHT_RESULTS[name])


@pytest.mark.parametrize(
    "name",
    [name for name in RIGHT_RESULTS if not name.endswith(("gz", "med", "exo", "xdmf", "bdf"))],
)
def test_any_text_as_people_save_it(tmp_path, name):
    for change in (
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", " \r").encode("utf-16-be"),
        lambda text: gzip.compress(f"\n{text}\n\n".encode()),
    ):
        for path in FAULTS.glob(name.partition(".")[0] + "*"):
            (tmp_path / path.name).write_bytes(change(path.read_text("utf-8-sig")))
        check(amfem.read_domain(tmp_path / name), *RIGHT_RESULTS[name])


def test_what_is_left_to_meshio_may_be_utf16_too(tmp_path):
    path = written(tmp_path, a_bdf=(FAULTS / "gmsh_export.bdf").read_text().encode("utf-16"))
    check(amfem.read_domain(path), *RIGHT_RESULTS["gmsh_export.bdf"])


def test_gmsh_saveall_is_named():
    with pytest.warns(UserWarning, match=r"Mesh\.SaveAll"):
        domain = amfem.read_domain(FAULTS / "gmsh22_saveall.msh")
    check(domain, 8, 2, {}, {})


def test_gmsh_2_0_gives_names_no_dimension(tmp_path):
    text = re.sub(r'(?m)^\d (\d+ ")', r"\1", (FAULTS / "gmsh22_parametric.msh").read_text())
    path = written(tmp_path, a_msh=text.replace("2.2 0 8", "2 0 8"))
    check(amfem.read_domain(path), *RIGHT_RESULTS["gmsh22_parametric.msh"])


SQUARE = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element,type=CPS3\n1,1,2,3\n2,1,3,4\n"
CARDS = "GRID,1,{},0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,1.,1.,0.\nCTRIA3,1,1,1,2,3\n{}ENDDATA\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("mfem.mesh", None, r"MFEM.*\.vtu"),
        ("gmsh1.msh", None, "format 1.*msh41"),
        ("slab.h5", None, r"\.xdmf file"),
        ("legacy_facet_region.xml", None, "only tags.*facets="),
        ("pair_facets.xdmf", None, "facets="),
        ("a_msh", '(0 "Grid")\n(2 3)', "Fluent"),
        ("a_msh", "4 2 4\n0 0 1\n", "FreeFEM"),
        ("a_unv", "    -1\n  2411\n", "I-DEAS.*gmsh"),
        ("a_step", "ISO-10303-21;", "geometry"),
        ("a_xml", "<svg/>", "no mesh of DOLFIN"),
        ("a_vtp", '<VTKFile type="PolyData"/>', "PolyData.*ParaView"),
        ("a_inp", "4 2 0 0 0\n1 0 0 0\n", "AVS"),
        ("a_inp", SQUARE + "*Ngen\n1,4\n", "NGEN"),
        ("a_inp", SQUARE + "*Include, input=more.inp\n", r"more\.inp is missing"),
        ("a_inp", SQUARE.replace("CPS3", "U1"), "type U1"),
        ("a_inp", SQUARE + "*Elset, elset=a, generate\n1, 2, 0\n", "step of 0"),
        ("a_inp", SQUARE.replace("4,0,1", "4,0,<h>"), "word in place of a number"),
        ("a_su2", "NZONE= 2\n" + 2 * "NDIME= 2\nNPOIN= 0\n", r"several meshes.*mesh=.*'1', '2'"),
        ("a_bdf", CARDS.format(7, ""), "coordinate systems"),
        ("a_bdf", CARDS.format("", "CTRIAX,2,1,1,2,3\n"), "declares 2 elements"),
    ],
    ids=lambda value: (value or "")[:14],
)
def test_refusals_name_the_cause(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message) as error:
        amfem.read_domain(written(tmp_path, **{name: content}) if content else FAULTS / name)
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize(
    "name",
    [
        "vtu_two_pieces.vtu",
        "legacy.xml",
        "packed.xml.gz",
        "med_groups.med",
        "su2_markers.su2",
        "netgen_names.vol",
        "exodus.exo",
        "inp_two_parts.inp",
    ],
)
def test_files_that_are_cut_off_say_so(tmp_path, name):
    content = (FAULTS / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) * 3 // 5])
    with pytest.raises(ValueError, match="cut off"):
        amfem.read_domain(tmp_path / name)


@pytest.mark.parametrize("ending", ["inp", "med", "su2", "mesh", "vtk", "bdf"])
def test_what_gmsh_exports(ending):
    domain = amfem.read_domain(FIXTURES / f"strip.{ending}")
    cells, facets = groups(domain, "cell"), groups(domain, "facet")
    assert state_of(domain).mesh.geometry.volumes.sum() == pytest.approx(2)
    assert all(side in facets.values() for side in (LEFT, (1, 2)))
    assert ending == "su2" or all(soil in cells.values() for soil in STRIP.values())
    if ending in ("inp", "med"):
        assert (cells["clay"], cells["everything"], facets["outlet"]) == ((1, 1.5), (2, 1), (1, 2))
        assert len(domain.cell_tags.find(domain.cell_names["clay"])) > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_what_netgen_saves(dim):
    domain = amfem.read_domain(FIXTURES / f"strip_{dim}d.vol")
    facets = groups(domain, "facet")
    assert groups(domain, "cell") == STRIP
    assert [facets[name] for name in ("inlet", "interface", "outlet")] == [LEFT, RIGHT, (1, 2)]
    assert facets["no flow"] == (4 * (dim - 1), 1)
    assert set(domain.facet_tags.values) == set(domain.facet_names.values())


# The unit box, with its half x < 1/2 in one group, and its side x = 0.


def halves(dim):
    points, cells = random_arrays(dim, 2, 0)
    points = np.rint(2 * points) / 2
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    tags = np.where(points[cells, 0].mean(axis=1) < 0.5, 7, 8)
    return points, cells, tags, facets[(points[facets, 0] == 0).all(axis=1)]


HALVES = {7: (0.5, 0.25), 8: (0.5, 0.75)}


def vtk_grid(points, cells, **arrays):
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

    grid, x = vtkUnstructuredGrid(), vtkPoints()
    x.SetData(numpy_to_vtk(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), deep=True))
    grid.SetPoints(x)
    for cell in cells:
        grid.InsertNextCell({2: 3, 3: 5, 4: 10}[len(cell)], len(cell), list(cell))
    for name, values in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.GetRange(-1)  # which makes the writer put further elements inside the array's
        grid.GetCellData().AddArray(array)
    return grid


def save_vtu(path, grid, mode=2, encode=False, compressor=1, header=32, order=1):
    writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.SetDataMode(mode)
    writer.SetEncodeAppendedData(encode)
    writer.SetCompressorType(compressor)
    writer.SetHeaderType(header)
    writer.SetByteOrder(order)
    writer.SetBlockSize(256)
    assert writer.Write()
    return path


def test_every_encoding_of_vtk(tmp_path):
    pytest.importorskip("vtkmodules")
    points, cells, tags, facets = halves(3)
    tags = np.append(tags, [3] * len(facets))
    grid = vtk_grid(points, [*cells, *facets], rock=tags, head=1.0 * tags, GlobalIds=tags + 1)
    for (mode, encode), *options in product(
        [(0, False), (1, False), (2, False), (2, True)], [0, 1, 3], [32, 64], [0, 1]
    ):
        path = save_vtu(tmp_path / "a.vtu", grid, mode, encode, *options)
        check(amfem.read_domain(path), 48, 1, HALVES, {3: LEFT})
    with pytest.raises(ValueError, match=r"LZ4.*ZLib"):
        amfem.read_domain(save_vtu(tmp_path / "b.vtu", grid, compressor=2))
    check(amfem.read_domain(path, tags="head"), 48, 1, HALVES, {3: LEFT})


def test_pvtu_with_ghosts_and_boundaries_in_files_of_their_own(tmp_path):
    pytest.importorskip("vtkmodules")
    points, cells, tags, facets = halves(2)

    def save(name, rows, **arrays):
        used, local = np.unique(rows, return_inverse=True)
        save_vtu(tmp_path / name, vtk_grid(points[used], local.reshape(rows.shape), **arrays))
        return f'<Piece Source="{name}"/>'

    pieces = ""
    for i, (part, ghosts) in enumerate([(slice(6), np.arange(6) > 3), (slice(4, 8), np.zeros(4))]):
        arrays = {"MaterialIDs": np.where(ghosts, 0, tags[part]), "vtkGhostType": np.uint8(ghosts)}
        pieces += save(f"{i}.vtu", cells[part], **arrays)
    grid = f"<PUnstructuredGrid>{pieces}</PUnstructuredGrid>"
    grid = f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>'
    save("west.vtu", facets, bulk_element_ids=np.arange(2))
    domain = amfem.read_domain(written(tmp_path, a_pvtu=grid), facets=[tmp_path / "west.vtu"])
    check(domain, 8, 1, HALVES, {"west": LEFT})
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(ValueError, match=r"1\.vtu is missing"):
        amfem.read_domain(tmp_path / "a.pvtu")


def test_tags_in_further_files(tmp_path):
    mesh, facets = FAULTS / "pair_mesh.xdmf", FAULTS / "pair_facets.xdmf"
    expected = 2, 1, NUMBERS, {3: LEFT, 4: RIGHT}
    check(amfem.read_domain(mesh, facets=facets), *expected)
    check(amfem.read_domain(FAULTS / "packed.xml.gz", facets=facets, cells=mesh), *expected)
    regions = {"cells": "legacy_physical_region.xml", "facets": "legacy_facet_region.xml"}
    regions = {kind: FAULTS / name for kind, name in regions.items()}
    check(amfem.read_domain(FAULTS / "packed.xml.gz", **regions), *expected)
    moved = written(tmp_path, a_xdmf=facets.read_text().replace("1.0000", "1.1000"))
    with pytest.raises(ValueError, match=r"a\.xdmf has other points"):
        amfem.read_domain(mesh, facets=moved)
    with pytest.raises(ValueError, match="has no facets"):
        amfem.read_domain(mesh, facets=mesh)
    with pytest.raises(ValueError, match="5 tags for 3 entities"):
        amfem.read_domain(FAULTS / "inp_two_node_blocks.inp", facets=regions["facets"])
    other = mesh.read_text().replace("0 1 2\n0 2 3", "0 1 3\n1 2 3")
    with pytest.raises(ValueError, match="other cells"):
        amfem.read_domain(mesh, cells=written(tmp_path, a_xdmf=other))
    with pytest.raises(FileNotFoundError, match="nothing"):
        amfem.read_domain(mesh, facets=tmp_path / "nothing.xdmf")


def test_one_child_process_reads_a_whole_hdf5_file(monkeypatch):
    runs, run = [], subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: runs.append(a) or run(*a, **k))
    amfem.read_domain(FAULTS / "ogs_slab.xdmf")
    assert sum("slab.h5" in str(arguments) for arguments in runs) == 1


def xdmf_grid(points, cells, kind, name="", values=()):
    def item(rows, number):
        size, text = " ".join(map(str, np.shape(rows))), " ".join(map(str, np.ravel(rows)))
        return f'<DataItem Dimensions="{size}" NumberType="{number}">{text}</DataItem>'

    attribute = f'<Attribute Name="{name}" Center="Cell">{item(values, "UInt")}</Attribute>'
    return (
        f'<Grid><Topology TopologyType="{kind}">{item(cells, "UInt")}</Topology><Geometry '
        f'GeometryType="XY">{item(points, "Float")}</Geometry>{attribute * bool(name)}</Grid>'
    )


def test_xdmf_in_pieces_in_series_and_from_legacy_dolfin(tmp_path):
    def read(grids, collection="Spatial"):
        text = f'<Xdmf><Domain><Grid CollectionType="{collection}">{grids}</Grid></Domain></Xdmf>'
        return amfem.read_domain(written(tmp_path, a_xdmf=text))

    x = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    lower, upper = (
        xdmf_grid(x[corners], [[0, 1, 2]], "Triangle", "f", [tag])
        for corners, tag in (([0, 1, 2], 1), ([0, 2, 3], 2))
    )
    check(read(lower + upper), 2, 1, NUMBERS, {})
    with pytest.raises(ValueError, match="several meshes"):
        read(lower + upper, "Temporal")
    whole = xdmf_grid(x, [[0, 1, 2], [0, 2, 3]], "Triangle", "f", [1, 2])
    check(read(3 * whole, "Temporal"), 2, 1, NUMBERS, {})
    facets = xdmf_grid(x, [[0, 3], [0, 2]], "PolyLine", "f", np.array([3, 2**64 - 1], np.uint64))
    check(read(whole + facets), 2, 1, NUMBERS, {3: LEFT})
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Grid/Geometry</Geometry>'
    facets = re.sub("<Geometry.*</Geometry>", reference, facets)
    check(read(whole + facets), 2, 1, NUMBERS, {3: LEFT})
    with pytest.raises(ValueError, match="no array 'f'"):
        amfem.read_domain(FAULTS / "ogs_slab.xdmf", tags="f")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("order", ["sorted", "as met", "by cell"])
def test_dolfin_facets_in_each_numbering(tmp_path, dim, order):
    points, cells = random_arrays(dim, 7 - dim, 1)
    shape = ["triangle", "tetrahedron"][dim - 2]

    def rows(tag, names, table):
        fields = [" ".join(f'{n}="{v}"' for n, v in zip(names, row, strict=False)) for row in table]
        return "".join(f'<{tag} index="{i}" {text}/>' for i, text in enumerate(fields))

    mesh = (
        f'<dolfin><mesh celltype="{shape}" dim="{dim}"><vertices>{rows("vertex", "xyz", points)}'
        f"</vertices><cells>{rows(shape, ['v0', 'v1', 'v2', 'v3'], cells)}</cells></mesh></dolfin>"
    )
    met = [facet for cell in np.sort(cells) for facet in [*combinations(cell, dim)][::-1]]
    facets = {"sorted": sorted(set(met)), "as met": [*dict.fromkeys(met)], "by cell": met}[order]
    values = 3 * (points[facets, 0] == 0).all(axis=1) + 4 * (points[facets, 0] == 1).all(axis=1)
    tags = f'<mesh_function dim="{dim - 1}">{rows("entity", ["value"], values[:, None])}'
    if order == "by cell":
        table = np.column_stack([*np.divmod(np.arange(len(met)), dim + 1), values])
        entries = rows("value", ["cell_index", "local_entity", "value"], table)
        entries = f'<mesh_value_collection dim="{dim - 1}">{entries}</mesh_value_collection>'
        tags = f"<mesh_function>{entries}"
    path = written(
        tmp_path, a_xml=mesh, a_facet_region_xml=f"<dolfin>{tags}</mesh_function></dolfin>"
    )
    check(amfem.read_domain(path), len(cells), 1, {}, {3: LEFT, 4: RIGHT})


ASSEMBLY = """*Heading
 Two blocks, 2 m apart
*Preprint, echo=NO
** PARTS
*Part, name=Block
*Include, input=square.inp
*Nset, nset=Set-1, generate
 1, 4, 1
*Elset, elset=Set-1, generate
 1, 2
*Elset, elset="lower half"
 1,
*Solid Section, elset=SET-1,
 material=Clay
,
*End Part
*Assembly, name=Assembly
*Instance, name=Block-1, part=Block
*End Instance
*Instance, name=Block-2, part=BLOCK
 3., 0., 0.
 3., 0., 0., 3., 0., 1., 90.
*End Instance
*Node
 1, 9., 9., 0.
*Nset, nset=RP
 1,
*Nset, nset=hot, instance=Block-1
 1, 4
*Elset, elset=hot, instance=Block-1
 2,
*Elset, elset=_cold_S1, internal, instance=Block-2
 1,
*Surface, type=ELEMENT, name=cold
_cold_S1, S1
*Surface, type=ELEMENT, name=skin
Block-2.Set-1,
*End Assembly
*Step
*Node Output
NT,
*End Step
"""


def test_an_abaqus_assembly(tmp_path):
    domain = amfem.read_domain(written(tmp_path, a_inp=ASSEMBLY, square_inp=SQUARE))
    cells = groups(domain, "cell")
    assert (cells["Clay"], cells["Set-1"], cells["Block-2.Set-1"]) == ((2, 1.5), (2, 1.5), (1, 2.5))
    assert cells["Block-1.lower half"] == LOWER
    assert set(domain.cell_tags.values) == {domain.cell_names["Clay"]}
    assert groups(domain, "facet") == {"hot": LEFT, "cold": (1, 3), "skin": (4, 2.5)}


def test_a_flat_abaqus_file_places_its_nodes_by_systems(tmp_path):
    second = re.sub(r"(?m)^(\d)", r"1\1", SQUARE).replace("1,2,3", "11,12,13")
    second = second.replace("1,3,4", "11,13,14").replace("CPS3", "CPS3, elset=turned")
    text = f"*System\n{SQUARE}*System\n5., 0., 0., 5., 2., 0.\n4., 0., 0.\n{second}"
    check(amfem.read_domain(written(tmp_path, a_inp=text)), 4, 2, {"turned": (1, 4.5)}, {})


def test_abaqus_faces_of_second_order_tetrahedra(tmp_path):
    corners = np.vstack([np.zeros(3), np.diag([1.0, 2, 3])])
    x = [*corners, *((a + b) / 2 for a, b in combinations(corners, 2))]
    text = "*NODE\n" + "".join(f"{10 * i + 10}, {p[0]}, {p[1]}, {p[2]}\n" for i, p in enumerate(x))
    text += "*ELEMENT, TYPE=DC3D10\n5, 10, 20, 30, 40, 50, 80,\n 60, 70, 90, 100\n"
    text += "".join(f"*SURFACE, NAME=s{i}\n5, S{i}\n" for i in (1, 2, 3, 4))
    faces = {"s1": (1, 1 / 3), "s2": (1.5, 1 / 3), "s3": (3.5, 1 / 3), "s4": (3, 0)}
    check(amfem.read_domain(written(tmp_path, a_inp=text), corners_only=True), 1, 1, {}, faces)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*Element, type=SPRINGA\n3, 1, 2\n", "SPRINGA are left out"),
        ("*Elset, elset=a\n1, 9\n", "elements that it does not have"),
        ("*Elset, elset=a\nb\n", "'b' without defining"),
        ("*Nset, nset=diagonal\n1, 3\n", "no boundary facet"),
        ("*Surface, name=a, type=segments\nSTART, 0, 0\n", "'a' is left out"),
    ],
)
def test_what_is_dropped_is_pointed_out(tmp_path, more, message):
    with pytest.warns(UserWarning) as caught:
        amfem.read_domain(written(tmp_path, a_inp=SQUARE + more))
    assert any(message in str(warning.message) for warning in caught)


def test_f3d4_is_a_face_where_abaqus_has_a_cavity(tmp_path):
    text = (FAULTS / "fluid_tetrahedron.inp").read_text().replace("F3D4", "C3D4")
    text += "*Node\n5,1,1,0\n*Element,type=F3D4\n2,1,2,5,3\n*Fluid Property, elset=cavity\n"
    with pytest.warns(UserWarning, match="F3D4 are left out"):
        check(
            amfem.read_domain(written(tmp_path, a_inp=text)),
            *RIGHT_RESULTS["fluid_tetrahedron.inp"],
        )


def test_zero_is_a_tag_of_dolfin_unless_it_fills_the_interior(tmp_path):
    values = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate([9, 9, 0, 4, 9]))
    tags = f'<dolfin><mesh_function dim="1">{values}</mesh_function></dolfin>'
    domain = amfem.read_domain(FAULTS / "packed.xml.gz", facets=written(tmp_path, a_xml=tags))
    check(domain, 2, 1, {}, {0: LEFT, 4: RIGHT, 9: (2 + 2**0.5, 0.5)})


def test_med_2_has_its_names_in_one_string(tmp_path):
    code = (
        "import h5py, numpy, sys\nwith h5py.File(sys.argv[1], 'a') as file:\n"
        "  file['ENS_MAA/square/MAI/TR3/FAM'] = [0, -1]\n"
        "  family = file.create_group('ENS_MAA/square/FAS/ELEME/F1')\n"
        "  family.attrs['NUM'] = -1\n"
        "  family['GRO/NOM'] = numpy.frombuffer(b'%-80s%-80s' % (b'clay', b'top') + bytes(1), 'i1')"
    )
    run_python("-c", code, path := written(tmp_path, a_med=(FAULTS / "med2.med").read_bytes()))
    check(amfem.read_domain(path), 2, 1, {"clay": UPPER, "top": UPPER}, {})


def test_one_of_several_meshes(tmp_path):
    check(amfem.read_domain(FAULTS / "two_meshes.med", mesh="coarse"), 2, 1, {}, {})
    with pytest.raises(ValueError, match=r"mesh=, choose from \['coarse', 'fine'\]"):
        amfem.read_domain(FAULTS / "two_meshes.med")

    path = written(tmp_path, a_inp=ASSEMBLY, square_inp=SQUARE)
    domain = amfem.read_domain(path, mesh="Block-2")
    assert groups(domain, "cell")["Clay"] == (1, 2.5)
    assert groups(domain, "facet") == {"cold": (1, 3), "skin": (4, 2.5)}
    with pytest.raises(ValueError, match=r"no mesh 'Block'.*'Block-1', 'Block-2'"):
        amfem.read_domain(path, mesh="Block")

    zone = (FAULTS / "su2_markers.su2").read_text()
    text = f"NZONE= 2\nIZONE= 1\n{zone.replace('inlet', 'other')}\nIZONE= 2\n{zone}"
    check(amfem.read_domain(written(tmp_path, a_su2=text), mesh="2"), 2, 1, {}, ENDS)

    with pytest.raises(ValueError, match="leave out mesh="):
        amfem.read_domain(FIXTURES / "strip_4.1.msh", mesh="strip")
    with pytest.raises(TypeError, match="as a string"):
        amfem.read_domain(path, mesh=1)


def test_one_of_several_grids_keeps_its_own_tags(tmp_path):
    x, both = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]]), [[0, 1, 2], [0, 2, 3]]
    meshes = {"unit": (x, both), "half": (x, both[:1]), "large": (2 * x, both)}
    grids = [
        xdmf_grid(*mesh, "Triangle").replace("<Grid", f'<Grid Name="{name}"')
        for name, mesh in meshes.items()
    ]
    include = """<include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='unit']/Geometry)"/>"""
    grids.append(
        re.sub("<Geometry.*</Geometry>", include, xdmf_grid(x, [[0, 3]], "PolyLine", "f", [3]))
    )
    path = written(tmp_path, a_xdmf=f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")
    check(amfem.read_domain(path, mesh="unit"), 2, 1, {}, {3: LEFT})
    check(amfem.read_domain(path, mesh="half"), 1, 0.5, {}, {})
    check(amfem.read_domain(path, mesh="large"), 2, 4, {}, {})
    with pytest.raises(ValueError, match=r"several meshes.*'unit', 'large'"):
        amfem.read_domain(path)


@pytest.mark.parametrize(
    ("points", "cells"),
    [
        ([[0, 0, 0], [1, 0, 0]], [[1, 2]]),
        (np.eye(3), [[1, 2, 3]]),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 1, 0]], [[1, 2, 3], [2, 4, 5]]),
    ],
    ids=["lines", "tilted", "unmerged"],
)
def test_only_files_of_gmsh_get_advice_on_its_options(tmp_path, points, cells):
    def lines(rows, middle=""):
        return "".join(f"{i + 1} {middle}{' '.join(map(str, row))}\n" for i, row in enumerate(rows))

    size = len(cells[0])
    gmsh = (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{lines(points)}$EndNodes\n"
        f"$Elements\n{len(cells)}\n{lines(cells, f'{size - 1} 0 ')}$EndElements\n"
    )
    abaqus = f"*Node\n{lines(points)}*Element,type={'T3D2' if size == 2 else 'S3'}\n{lines(cells)}"
    for name, text in (("a_msh", gmsh), ("a_inp", abaqus)):
        with pytest.raises((ValueError, UserWarning)) as error:
            amfem.read_domain(written(tmp_path, **{name: text}))
        assert ("Gmsh" in str(error.value)) == (name == "a_msh")


def save_exodus(path, points, cells, tags, sides, width):
    """Blocks 7 and 8, a side set "west" and a node set "east"."""
    with netcdf_file(path, "w", version=2) as file:

        def put(name, values, kind="i"):
            values = np.asarray(values)
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}_{axis}", size)
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            (variable := file.createVariable(name, kind, axes))[:] = values
            return variable

        for axis, values in zip("xyz"[:width], [*points.T, 0 * points[:, 0]], strict=False):
            put(f"coord{axis}", values, "d")
        for block, tag in enumerate((7, 8), start=1):
            kind = ["TRI3", "TETRA"][points.shape[1] - 2]
            put(f"connect{block}", cells[tags == tag] + 1).elem_type = kind
        on_west = (
            points[np.vstack([cells[tags == 7], cells[tags == 8]])[:, [*sides.values()]], 0] == 0
        )
        elements, places = np.nonzero(on_west.all(axis=2))
        put("elem_ss1", elements + 1), put("side_ss1", np.array([*sides])[places])
        put("node_ns1", np.flatnonzero(points[:, 0] == 1) + 1)
        for kind, named in {"eb": {7: "sand", 8: ""}, "ss": {5: "west"}, "ns": {5: "east"}}.items():
            put(f"{kind}_prop1", [*named])
            put(f"{kind}_names", np.array([*named.values()], "S33")[:, None].view("S1"), "c")
    return path


@pytest.mark.parametrize(
    ("dim", "width", "sides"),
    [
        (2, 2, {1: [0, 1], 2: [1, 2], 3: [2, 0]}),
        (2, 3, {1: [0, 1], 2: [1, 2], 3: [2, 0]}),
        (2, 3, {3: [0, 1], 4: [1, 2], 5: [2, 0]}),
        (3, 3, {1: [0, 1, 3], 2: [1, 2, 3], 3: [0, 3, 2], 4: [0, 2, 1]}),
    ],
)
def test_exodus(tmp_path, dim, width, sides):
    points, cells, tags, _ = halves(dim)
    paths = [save_exodus(tmp_path / "a.exo", points, cells, tags, sides, width)]
    if dim == 3:  # netCDF-4 is HDF5 with the same variables
        code = (
            "import sys, h5py, scipy.io\n"
            "with h5py.File(sys.argv[2], 'w') as new:\n"
            "  for name, old in scipy.io.netcdf_file(sys.argv[1], mmap=False).variables.items():\n"
            "    new[name] = old.data\n"
            "    new[name].attrs['elem_type'] = __import__('numpy').bytes_('TETRA')"
        )
        run_python("-c", code, paths[0], tmp_path / "b.e")
        paths.append(tmp_path / "b.e")
    for path in paths:
        expected = {"sand": HALVES[7], 8: HALVES[8]}, {"west": LEFT, "east": RIGHT}
        check(amfem.read_domain(path), len(cells), 1, *expected)


def test_triangle_counts_from_zero_and_keeps_segments_in_a_poly_file(tmp_path):
    path = written(
        tmp_path,
        a_ele="2  3  0\n 0  0 1 2\n 1  0 2 3\n# Generated by triangle -p a.poly\n",
        a_node="4  2  0  1\n 0  0 0  3\n 1  1 0  4\n 2  1 1  4\n 3  0 1  3 # last\n",
        a_poly="0  2  0  1\n3  1\n 0  3 0  3\n 1  1 2  4\n 2  0 1  0\n0\n",
    )
    check(amfem.read_domain(path), 2, 1, {}, {3: LEFT, 4: RIGHT})
    (tmp_path / "a.poly").unlink()
    with pytest.warns(UserWarning, match=r"\.edge file"):
        amfem.read_domain(path)
    shutil.move(tmp_path / "a.node", tmp_path / "b.node")
    with pytest.raises(ValueError, match=r"a\.node is missing"):
        amfem.read_domain(path)
