import codecs
import pickle
import re

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import io, mesh
from support import (
    COMM,
    ROOT,
    box,
    imbalance,
    integral,
    num_cells,
    random_arrays,
    run_python,
    shared_file,
    volume,
)

import dolfinx_amfem as amfem

FIXTURES = ROOT / "tests" / "fixtures"
STRIPS = [
    "2.2",
    "4.1",
    "2.2_binary",
    "4.1_binary",
    "parametric",
    "2.2_parametric_binary",
    "partitioned",
    "some_groups",
]


def strip(kind):
    return (FIXTURES / f"strip_{kind}.msh").read_bytes()


def saved(path, content):
    """Write bytes, or a meshio mesh, on rank 0."""
    if COMM.rank == 0 and isinstance(content, bytes):
        path.write_bytes(content)
    elif COMM.rank == 0:  # h5py does not work in a process that has loaded DOLFINx's wheel
        code = f"import pickle; pickle.loads({pickle.dumps(content)}).write({str(path)!r})"
        run_python("-c", code)
    COMM.barrier()
    return path


def check_strip(domain):
    """K = 1 and K = 1/4 in series, under a drop of 5."""
    problem = amfem.MixedPoisson(0, {"sand": 1, ...: 0.25}, {"entrée ouest": 5, "outlet": 0}, 0)
    assert amfem.solve(problem, domain).flow_rate(2) == pytest.approx(1)
    assert volume(domain) == pytest.approx(2)
    interface = ufl.dS(
        domain.facet_names["interface"], domain=domain.mesh, subdomain_data=domain.facet_tags
    )
    assert integral(1 * interface) == pytest.approx(1)


@pytest.mark.parametrize("kind", STRIPS)
def test_files_from_gmsh(kind):
    check_strip(amfem.read_domain(FIXTURES / f"strip_{kind}.msh"))


def test_overlapping_groups_stay_whole():
    domain = amfem.refine(amfem.read_domain(FIXTURES / "strip_2.2.msh"))
    solution = amfem.solve(amfem.MixedPoisson({"everything": 3}, 1, {"outlet": 0}, 0), domain)
    assert solution.flow_rate("outlet") == pytest.approx(6)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: codecs.BOM_UTF8 + text,
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.decode().encode("cp1252"),
        lambda text: text.replace(b"\n", b" \n").rstrip(),
        lambda text: b"$Comments\n$Nodes\n$EndComments\n" + text,
    ],
)
def test_text_as_people_save_it(folder, version, change):
    check_strip(amfem.read_domain(saved(folder / "Mon rêve 1.MSH", change(strip(version)))))


@pytest.mark.parametrize("corners_only", [False, True])
def test_second_order(corners_only):
    check_strip(amfem.read_domain(FIXTURES / "strip_second_order.msh", corners_only=corners_only))


def tagged_arrays(dim, name):
    """The unit box with an unused point, its left cells tagged 7 and its side x = 0 tagged 3."""
    points, cells = random_arrays(dim, 2, 0)
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)])
    facets = facets[(points[facets, 0] == 0).all(axis=1)]
    tags = [np.where(points[cells, 0].mean(axis=1) < 0.5, 7, 8), np.full(len(facets), 3)]
    points = np.pad(points, ((0, 1), (0, 3 - dim)), constant_values=9.0)
    kinds = ["line", "triangle", "tetra"][dim - 2 : dim][::-1]
    return meshio.Mesh(
        points, list(zip(kinds, (cells, facets), strict=True)), cell_data={name: tags}
    )


def check_box(domain):
    problem = amfem.MixedPoisson(1, {7: 1, 8: 2}, {3: 0}, 0)
    assert amfem.solve(problem, domain).flow_rate(3) == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ending", ["xdmf", "XDMF", "vtu", "vtk", "mesh", "med"])
def test_files_from_meshio(folder, dim, ending):
    name = "cell_tags" if ending == "med" else "region"
    check_box(amfem.read_domain(saved(folder / f"box.{ending}", tagged_arrays(dim, name))))


def test_dolfin_xml_from_meshio(folder):
    arrays = tagged_arrays(2, "rock")
    cells = meshio.Mesh(
        arrays.points, arrays.cells[:1], cell_data={"rock": arrays.cell_data["rock"][:1]}
    )
    domain = amfem.read_domain(saved(folder / "box.xml", cells))
    assert set(np.concatenate(COMM.allgather(domain.cell_tags.values))) == {7, 8}


def test_several_arrays_could_be_the_tags(folder):
    arrays = tagged_arrays(2, "region")
    arrays.cell_data["other"] = [0 * tags for tags in arrays.cell_data["region"]]
    path = saved(folder / "box.xdmf", arrays)
    with pytest.warns(UserWarning, match="tags="):
        assert amfem.read_domain(path).cell_tags is None
    check_box(amfem.read_domain(path, tags="region"))
    with pytest.raises(ValueError, match=r"no array 'zone'.*region"):
        amfem.read_domain(path, tags="zone")


@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_dolfinx(folder, dim):
    msh = box(dim, 2)
    domain = amfem.Domain(msh)
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    values = np.where(mesh.compute_midpoints(msh, dim, cells)[:, 0] < 0.5, 7, 8).astype(np.int32)
    left = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[0] == 0)
    with io.XDMFFile(COMM, folder / "box.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        for name, tags in [("a", (dim, cells, values)), ("b", (dim - 1, left, 3))]:
            tags = mesh.meshtags(msh, *tags)
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
    COMM.barrier()
    check_box(amfem.read_domain(folder / "box.xdmf"))
    if COMM.rank == 0:
        (folder / "box.h5").unlink()
    with pytest.raises(ValueError, match=r"box\.h5 is missing"):
        amfem.read_domain(folder / "box.xdmf")


def test_cells_keep_their_place_in_the_file(folder):
    arrays = tagged_arrays(2, "region")
    msh = amfem.read_domain(saved(folder / "box.vtu", arrays)).mesh
    expected = arrays.points[arrays.cells[0].data[msh.topology.original_cell_index], :2].mean(
        axis=1
    )
    np.testing.assert_allclose(msh.geometry.x[msh.geometry.dofmaps[0], :2].mean(axis=1), expected)


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0.0]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", b"", "empty"),
        ("a.msh", b'SystemCall "touch proof";', "never run"),
        ("a.geo", b'SystemCall "touch proof";', "never run"),
        ("a.txt", b"hello", "format is unknown"),
        ("a.xdmf", b"<Xdmf/>", "no mesh"),
        ("a.vtu", b"<VTKFile>", "damaged"),
        ("a.msh", strip("4.1").replace(b"4.1 0 8", b"4 0 8"), "4.1 or 2.2"),
        ("a.msh", re.sub(rb"\n3 [^\n]*(?=\n4 )", b"", strip("2.2")), "damaged"),
        ("a.vtu", meshio.Mesh(SQUARE, [("quad", [[0, 1, 3, 2]])]), "folded"),
        ("a.vtu", meshio.Mesh(SQUARE, [("polygon", [[0, 1, 4, 2, 3]])]), "polygon.*Tetrahedralize"),
        ("a.vtu", meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]), "tilted"),
        ("a.vtu", meshio.Mesh(SQUARE, [("line", [[0, 1]])]), "no triangles"),
        ("a.vtu", meshio.Mesh(SQUARE, [("triangle", [[0, 1, 1]])]), "degenerate"),
        ("a.vtu", meshio.Mesh(SQUARE, [("triangle", [[0, 1, 4]])]), "degenerate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(folder, name, content, message):
    with pytest.raises(ValueError, match=message):
        amfem.read_domain(saved(folder / name, content))


def test_unmerged_nodes_are_pointed_out(folder):
    cracked = meshio.Mesh([*SQUARE[:4], SQUARE[2]], [("triangle", [[0, 1, 2], [0, 4, 3]])])
    with pytest.warns(UserWarning, match=r"coincide.*\(1, 1\)"):
        amfem.read_domain(saved(folder / "a.vtu", cracked))


def test_missing_file(folder):
    with pytest.raises(FileNotFoundError, match=r"nothing\.msh"):
        amfem.read_domain(folder / "nothing.msh")
    with pytest.raises(ValueError, match="not a regular file"):
        amfem.read_domain(folder)


@pytest.mark.parametrize("kind", [*STRIPS[:4], "xdmf", "vtu", "vtk", "mesh", "med"])
def test_files_cut_off_anywhere(folder, kind):
    if kind in STRIPS:
        content, kind = strip(kind), "msh"
    else:
        content = saved(folder / f"whole.{kind}", tagged_arrays(2, "cell_tags")).read_bytes()
    for length in np.random.default_rng(0).integers(
        1, len(content) - 12, 25 if kind == "msh" else 4
    ):
        with pytest.raises(ValueError, match="cannot be used"):
            amfem.read_domain(saved(folder / f"cut.{kind}", content[:length]))


@pytest.mark.parametrize(
    ("name", "cells", "measure"),
    [
        ("firedrake-stokes-control.msh", 746, 280.8658283817),
        ("firedrake-t11_tria.msh", 1321, 4.375),
        ("firedrake-broken_rogue_point.msh", 4, 0.25),
        ("firedrake-square_binary.msh", 2, 1),
        ("firedrake-square_with_embedded_line.msh", 250, 1),
        ("scikit-fem-annulus.msh", 98, 0.7352671039),
        ("scikit-fem-cylinder_stokes.msh", 293, 48.4504709374),
        ("scikit-fem-beams.msh", 851, 0.12),
        ("mfem-nested_cubes.msh", 520, 1),
        ("dolfinx-cooks_tri_mesh.xdmf", 104, 1440),
    ],
)
@pytest.mark.parametrize("refinement", ["plaza", "nvb"])
@pytest.mark.filterwarnings("error")
def test_real_meshes(name, cells, measure, refinement):
    domain = amfem.read_domain(shared_file(f"meshes/{name}"))
    result = amfem.adapt(amfem.MixedPoisson(1.0), domain, max_levels=3, refinement=refinement)
    assert num_cells(domain) == cells
    assert volume(result.domain) == pytest.approx(measure, rel=1e-9)
    assert imbalance(result.solution, 1.0) < 1e-9


def test_a_real_disc_of_second_order():
    curved = shared_file("meshes/scikit-fem-quadratic_tri.msh")
    assert volume(amfem.read_domain(curved)) == pytest.approx(np.pi / 4, rel=1e-4)
    assert num_cells(amfem.read_domain(curved, corners_only=True)) == 119


def test_a_real_channel_to_a_tolerance():
    domain = amfem.read_domain(shared_file("meshes/firedrake-stokes-control.msh"))
    problem = amfem.MixedPoisson(dirichlet={1: 1, 2: 0}, neumann=0, degree=2)
    result = amfem.adapt(problem, domain, rtol=1e-3, estimator="guaranteed")
    lower, upper = amfem.flow_rate_bounds(result.solution, 2)
    assert result.converged
    assert 0 < upper - lower < 1.1e-6 * lower
    assert result.solution.flow_rate(1) == pytest.approx(-lower)
