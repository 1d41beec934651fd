"""Pictures of 3D bodies, and grids for PyVista."""

import sys

import numpy as np
import pytest
from bent import shell
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from support import COMM, box, random_mesh

import dolfinx_amfem as amfem
from dolfinx_amfem.io.values import content_of
from dolfinx_amfem.plot.skin import Skin


@pytest.fixture
def pyvista():
    return pytest.importorskip("pyvista")


def area(x):
    return np.linalg.norm(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]), axis=1).sum() / 2


def hue_at(ax, across, down):
    """Lighting scales a colour, and keeps its direction."""
    pixels = ax.images[0].get_array()
    return unit(pixels[int(down * len(pixels)), int(across * pixels.shape[1]), :3])


def unit(colour):
    return np.asarray(colour, float) / np.linalg.norm(np.asarray(colour, float))


@pytest.mark.parametrize("value", [0.3, 0.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_clipped_cube_is_closed(sign, value):
    """At 0.5 the plane runs along facets, and must show the cells that remain."""
    domain = amfem.Domain.from_grid(*[[0, 0.5, 1]] * 3, k=np.indices((2, 2, 2))[0] + 1.0)
    skin = Skin(content_of(domain), ("x", value), np.array([sign, 1, 1]))
    x, k = skin.triangles(), skin.values(domain.fields["k"])
    if COMM.rank == 0:
        assert area(x) == pytest.approx(2 + 4 * (value if sign > 0 else 1 - value))
        assert (sign * (x[..., 0] - value)).max() < 1e-14
        assert set(k.round(9)) == ({1} if sign > 0 else {2} if value == 0.5 else {1, 2})


def test_the_skin_of_curved_cells_is_round():
    x = Skin(content_of(shell()), None, np.ones(3)).triangles()
    if COMM.rank == 0:
        assert area(x) == pytest.approx(np.pi * (5 / 2 + 9 / 4), rel=3e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_grid_has_the_fields(pyvista, dim):
    problem = amfem.MixedPoisson(dirichlet=lambda x: x[0])
    grid = amfem.plot.to_pyvista(amfem.solve(problem, random_mesh(dim, 2, 0)))
    assert (grid is None) == (COMM.rank > 0)
    if grid is not None:
        assert isinstance(grid, pyvista.UnstructuredGrid)
        assert (grid.area if dim == 2 else grid.volume) == pytest.approx(1)
        np.testing.assert_allclose(grid["flux"] - [-1, 0, 0], 0, atol=1e-9)
        assert grid["potential"].shape == (grid.n_points,)


def test_a_thin_remote_body_has_the_colours_of_its_field(pyvista, folder):
    X = 5e6
    slab = mesh.create_box(COMM, [[X, X, 0], [X + 3, X + 3, 0.01]], [2, 2, 1])
    u = fem.Function(fem.functionspace(slab, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] - X)
    if ax := amfem.plot.surface(u, path=folder / "u.png", direction=(0, -1, 0), clip=("y", X + 1)):
        assert ax.get_title() == "f, cut at y = 5000001, z drawn × 100"
        height, width, _ = ax.images[0].get_array().shape
        assert width / height == pytest.approx(3, rel=0.02)
        for share in (0.1, 0.5, 0.9):
            expected = unit(colormaps["viridis"](share)[:3])
            np.testing.assert_allclose(hue_at(ax, share, 0.5), expected, atol=0.02)
        assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")


def test_tags_have_the_colours_of_the_legend(pyvista, folder):
    domain = amfem.Domain(random_mesh(3, 2, 0)).tag_boundary(
        top=lambda x: np.isclose(x[2], 1), front=lambda x: np.isclose(x[1], 0)
    )
    if ax := amfem.plot.surface(domain, path=folder / "tags.png", direction=(0, -1, 1)):
        legend = ax.get_legend()
        colours = {
            text.get_text(): unit(to_rgb(patch.get_facecolor()))
            for text, patch in zip(legend.get_texts(), legend.get_patches(), strict=True)
        }
        for across in np.linspace(0.1, 0.9, 5):
            np.testing.assert_allclose(hue_at(ax, across, 0.2), colours["top"], atol=0.02)
            np.testing.assert_allclose(hue_at(ax, across, 0.8), colours["front"], atol=0.02)


def test_refusals(pyvista, monkeypatch):
    cube = box(3, 1)
    for source, options, message in [
        (box(2, 1), {}, "for 3D"),
        (cube, {"name": "body.png"}, "given as path"),
        (cube, {"clip": "x"}, "a coordinate and its value"),
        (cube, {"clip": ("x", 0), "direction": (1, 1, 1)}, "leaves nothing"),
        (cube, {"direction": (0, 0, 0)}, "three numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            amfem.plot.surface(source, **options)
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match="pip install pyvista"):
        amfem.plot.to_pyvista(cube)
