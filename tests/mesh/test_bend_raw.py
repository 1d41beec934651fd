"""Curved cells from CAD models, from the further nodes of files, and from DOLFINx meshes."""

import warnings

import meshio
import numpy as np
import pytest
from bent import mapped_volume
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.io import gmsh as gmshio
from support import COMM, volume

import dolfinx_amfem as amfem
from dolfinx_amfem.mesh.domain import state_of

slow = pytest.mark.slow


def meshed(gmsh, dim, segments=12, order=1):
    gmsh.model.occ.synchronize()
    for _, tag in gmsh.model.getEntities(dim):
        gmsh.model.addPhysicalGroup(dim, [tag], tag)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", segments)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1e3)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    return gmsh.model


def disc(gmsh, order=1):
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteCurve(1, 13)
    return meshed(gmsh, 2, order=order)


def ball(gmsh, order=1):
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    return meshed(gmsh, 3, 9, order)


def volume_by_gmsh(model, dim):
    (kind,) = model.mesh.getElementTypes(dim)
    points, weights = model.mesh.getIntegrationPoints(kind, "Gauss10")
    return (model.mesh.getJacobians(kind, points)[1].reshape(-1, len(weights)) @ weights).sum()


@pytest.mark.parametrize(("size", "x", "y"), [(1, 0, 0), (1e-6, 0, 0), (100, 5e5, 4e6)])
@pytest.mark.parametrize("is_recombined", [False, True])
def test_an_interface_and_a_rim_follow_the_model(gmsh, size, x, y, is_recombined):
    gmsh.option.setNumber("Mesh.RecombineAll", is_recombined)
    occ = gmsh.model.occ
    core, rim = (occ.addDisk(x, y, 0, a * size, b * size) for a, b in [(1e1, 1e1), (3e1, 2e1)])
    occ.fragment([(2, rim)], [(2, core)])
    model = meshed(gmsh, 2, 20)
    domain = amfem.Domain.from_gmsh(model if COMM.rank == 0 else None, curved=True)
    assert domain.geometry_error < 1e-9 * size
    assert f"{domain.geometry_error:.1e}" in state_of(domain).assumptions[0]
    for tag, area in [(1, 100), (2, 500)]:
        assert mapped_volume(domain, tag) == pytest.approx(area * np.pi * size**2, rel=1e-10)


def test_a_ball_with_its_poles_and_seam(gmsh):
    domain = amfem.Domain.from_gmsh(ball(gmsh), curved=True)
    assert domain.geometry_error < 1e-7
    assert mapped_volume(domain) == pytest.approx(4 * np.pi / 3, rel=1e-8)


def test_prisms_of_the_built_in_kernel(gmsh):
    geo, angles = gmsh.model.geo, 2 * np.pi * np.arange(3) / 3
    centre, rim = geo.addPoint(0, 0, 0), [geo.addPoint(np.cos(a), np.sin(a), 0) for a in angles]
    loop = geo.addCurveLoop([geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(3)])
    geo.extrude([(2, geo.addPlaneSurface([loop]))], 0, 0, 0.1, [1], recombine=True)
    geo.synchronize()
    domain = amfem.Domain.from_gmsh(meshed(gmsh, 3), curved=True)
    assert mapped_volume(domain) == pytest.approx(0.1 * np.pi, rel=1e-8)


def test_a_curved_model_is_pointed_out(gmsh):
    model = disc(gmsh)
    with pytest.warns(UserWarning, match="curved=True"):
        assert volume(amfem.Domain.from_gmsh(model)) == pytest.approx(3)
    with warnings.catch_warnings(action="error"):
        assert amfem.Domain.from_gmsh(model, curved=False).geometry_error == 0


def test_a_straight_spline_is_not_curved(gmsh):
    occ = gmsh.model.occ
    a, b, c, d = (occ.addPoint(x, y, 0) for x, y in [(0, 0), (1, 1), (2, 2), (0, 2)])
    sides = [occ.addSpline([a, b, c]), occ.addLine(c, d), occ.addLine(d, a)]
    occ.addPlaneSurface([occ.addCurveLoop(sides)])
    model = meshed(gmsh, 2)
    for curved in (None, True):
        assert state_of(amfem.Domain.from_gmsh(model, curved=curved)).bend is None


def test_a_model_that_folds_its_cells(gmsh):
    occ = gmsh.model.occ
    occ.cut([(2, occ.addDisk(0, 0, 0, 1.1, 1.1))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(tag, 9)
    model = meshed(gmsh, 2, 0, order=2)
    for curved in (True, False):
        with pytest.raises(ValueError, match=r"cell at \(.*\) folds.*MeshSizeFromCurvature"):
            amfem.Domain.from_gmsh(model, curved=curved)


@pytest.mark.parametrize(
    ("shape", "order", "ending"),
    [
        *[(disc, 2, ending) for ending in ("msh", "inp", "vtu")],
        *[(ball, 2, ending) for ending in ("msh", "inp")],
        (disc, 4, "msh"),
        (ball, 3, "msh"),
        *[pytest.param(disc, 2, end, marks=slow) for end in ("vtk", "med", "xdmf", "msh22")],
        *[pytest.param(ball, 2, end, marks=slow) for end in ("vtk", "med", "xdmf", "vtu")],
    ],
)
def test_files_of_higher_order(gmsh, folder, shape, order, ending):
    model, path = shape(gmsh, order), folder / f"a.{ending}"
    if COMM.rank == 0 and ending in ("vtu", "xdmf"):
        gmsh.write(str(folder / "a.msh"))
        given = meshio.read(folder / "a.msh", "gmsh")
        meshio.Mesh(given.points, given.cells).write(path)
    elif COMM.rank == 0:
        gmsh.write(str(path))
    domain = amfem.read_domain(path)
    expected = volume_by_gmsh(model, model.getDimension())
    assert mapped_volume(domain) == pytest.approx(expected, rel=1e-10)  # the digits of its rule
    assert (domain.geometry_error, state_of(domain).assumptions) == (0, ())


@pytest.mark.parametrize("order", [2, 3])
def test_dolfinx_meshes_of_higher_order(gmsh, folder, order):
    model = disc(gmsh, order)
    given = gmshio.model_to_mesh(model, COMM, 0, gdim=2).mesh
    domain, expected = amfem.Domain(given), volume_by_gmsh(model, 2)
    assert COMM.size > 1 or domain.mesh is given
    x = fem.Function(fem.functionspace(given, ("P", order)))
    x.interpolate(lambda x: x[0])
    fine = amfem.rebalance(amfem.refine(domain))
    assert volume(fine) == pytest.approx(expected, rel=1e-12)
    x = amfem.transfer(x, fine)
    assert np.allclose(x.x.array, x.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-12)
    with XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        file.write_mesh(given)
    assert mapped_volume(amfem.read_domain(folder / "a.xdmf")) == pytest.approx(expected, rel=1e-12)


@pytest.mark.serial
def test_nodes_of_no_complete_order(gmsh):
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
    model = disc(gmsh, 3)
    with pytest.raises(ValueError, match=r"9 nodes.*corners_only=True"):
        amfem.Domain.from_gmsh(model, curved=False)
    assert mapped_volume(amfem.Domain.from_gmsh(model, curved=True)) == pytest.approx(np.pi)
