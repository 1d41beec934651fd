"""Pictures of fields, sections and convergence."""

import numpy as np
import pytest
from bent import ring, shell
from dolfinx import fem, mesh
from support import COMM, box, random_mesh

import dolfinx_amfem as amfem


def test_contours_of_the_lowest_order_are_no_staircase(folder):
    solution = amfem.solve(amfem.MixedPoisson(dirichlet=lambda x: x[0]), random_mesh(2, 3, 0))
    if ax := amfem.plot.potential(solution, folder / "u.png", contours=4):
        for level, path in zip([0.25, 0.5, 0.75], ax.collections[1].get_paths(), strict=True):
            np.testing.assert_allclose(path.vertices[:, 0], level)


def test_a_large_cell_among_small_ones_is_drawn_finely(folder):
    """Colours are blended between corners, and contours are straight between them."""
    graded = box(2, 40)
    graded.geometry.x[:] **= 20
    u = fem.Function(fem.functionspace(graded, ("Lagrange", 2)))
    u.interpolate(lambda x: (x[0] ** 2 + x[1] ** 2) / 2)
    if ax := amfem.plot.field(u, path=folder / "u.png", contours=2):
        # The needles use up the picture's 40,000 triangles, so the largest cell is divided in eight
        # each way and no further. Across a piece of width h = 0.05, u rises by up to 2h.
        assert np.ptp(ax.collections[0].get_array().reshape(-1, 3), axis=1).max() < 0.1
        (circle,) = ax.collections[1].get_paths()
        np.testing.assert_allclose(np.hypot(*circle.vertices.T), 1, atol=1e-3)


@pytest.mark.slow
def test_streamlines_bound_tubes_of_equal_flow(folder):
    """The flux (y, x) has the stream function (y² − x²)/2, which rises by 1 along the inlet."""
    problem = amfem.MixedPoisson(dirichlet=lambda x: -x[0] * x[1], degree=2)
    solution = amfem.solve(problem, random_mesh(2, 4, 0))
    if ax := amfem.plot.flow_net(solution, folder / "net.png", tubes=5):
        lines = ax.collections[-2].get_segments()
        streams = sorted(((y**2 - x**2) / 2 for x, y in map(np.transpose, lines)), key=np.mean)
        for stream, expected in zip(streams, [-0.3, -0.1, 0.1, 0.3], strict=True):
            np.testing.assert_allclose(stream, expected, atol=1e-3)
        assert all(line[0].min() < 1e-12 and line[-1].max() > 1 - 1e-12 for line in lines)


def test_a_wall_in_a_thin_remote_section(folder):
    X = 5e5
    domain = amfem.Domain(mesh.create_rectangle(COMM, [[X - 80, 0], [X + 80, 10]], [16, 2]))
    domain = domain.tag_facets(
        wall=lambda x: (x[0] == X) & (x[1] >= 5),
        up=lambda x: (x[1] == 10) & (x[0] <= X),
        down=lambda x: (x[1] == 10) & (x[0] >= X),
    ).cut("wall")
    solution = amfem.solve(amfem.MixedPoisson(0, 1e-9, {"up": 1, "down": 0}, 0), domain)
    if ax := amfem.plot.flow_net(solution, folder / "net.png"):
        lines, outline = (collection.get_segments() for collection in ax.collections[-2:])
        assert np.abs(np.diff(outline, axis=1)).sum() == pytest.approx(2 * (160 + 10 + 5))
        assert (ax.get_aspect(), len(lines)) == (5, 9)
        for line in lines:
            np.testing.assert_allclose(line[[0, -1], 1], 10)
            assert line[0, 0] < X < line[-1, 0]
            assert line[np.abs(line[:, 0] - X) < 1e-8, 1].max() < 5
    if ax := amfem.plot.mesh(domain, folder / "true.png", exaggeration=1):
        assert ax.get_aspect() == 1


@pytest.fixture(scope="module", params=["l_shape", "fichera"])
def result(request):
    example = getattr(amfem.gallery, request.param)()
    return amfem.adapt(example.problem, example.domain, max_levels=3)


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


def test_curved_cells_are_drawn_round(folder):
    domain = ring()
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 4)))
    u.interpolate(lambda x: np.hypot(x[0], x[1]))
    if ax := amfem.plot.field(u, path=folder / "u.png", contours=2):
        (circle,) = ax.collections[1].get_paths()
        np.testing.assert_allclose(np.hypot(*circle.vertices.T), 1.5, atol=2e-3)
    if ax := amfem.plot.mesh(domain, folder / "mesh.png"):
        outline = np.array(ax.collections[-1].get_segments())
        length = np.linalg.norm(np.diff(outline, axis=1), axis=2).sum()
        assert length == pytest.approx(6 * np.pi, rel=1e-3)  # the polygons' is 1e-2 short
    if ax := amfem.plot.mesh(shell(), folder / "cut.png", cut=("z", 0)):
        corners = [path.vertices.T for path in ax.collections[0].get_paths()]
        areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in corners]
        assert sum(areas) == pytest.approx(3 * np.pi / 4, rel=2e-3)


def test_colours_arrows_and_labels_follow_a_zoom_into_one_remote_cell(folder):
    X, Y = 512_000, 5_412_000
    site = mesh.create_rectangle(COMM, [[X, Y], [X + 1000, Y + 1000]], [1, 1])
    v = fem.Function(fem.functionspace(site, ("Lagrange", 1, (2,))))
    v.interpolate(lambda x: (x[0] - X, 0 * x[0]))
    options = {"zoom": ((X + 300, X + 302), (Y + 10, Y + 12)), "length_unit": "m"}
    if ax := amfem.plot.field(v, path=folder / "v.png", label="$v$ (m/s)", **options):
        assert ax.collections[0].get_clim() == (0, pytest.approx(302, abs=0.04))
        arrows = ax.collections[1].get_offsets()
        assert len(arrows) == 400 and np.abs(arrows - [X + 301, Y + 11]).max() < 1
        assert (ax.get_xlabel(), ax.child_axes[0].get_ylabel()) == ("x (m)", "$v$ (m/s)")
        assert "5412011.00" in [text.get_text() for text in ax.get_yticklabels()]
    options |= {"contours": [300.5, 301.25, 400], "contour_labels": True}
    if ax := amfem.plot.field(v, path=folder / "v.png", component=0, **options):
        assert ax.collections[0].get_clim() == pytest.approx((300, 302), abs=0.04)
        assert [text.get_text() for text in ax.texts] == ["300.5", "301.25"]
        assert [text.get_position()[0] - X for text in ax.texts] == pytest.approx([300.5, 301.25])
    for zoom, message in [
        (((0, 1), (0, 1)), r"within \(512000, 513000\)"),
        ((0, 1), "each rising"),
    ]:
        with pytest.raises(ValueError, match=message):
            amfem.plot.field(v, zoom=zoom)


@pytest.mark.parametrize("dim", [2, 3])
def test_materials_are_outlined(folder, dim):
    domain = amfem.Domain(box(dim, 4)).tag_cells(core=lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.3)
    if ax := amfem.plot.mesh(domain, folder / "mesh.png", cut=("z", 0.4)):
        sides = np.array(ax.collections[-2].get_segments())
        np.testing.assert_allclose(np.abs(sides - 0.5).max(axis=2), 0.25)
        assert np.abs(np.diff(sides, axis=1)).sum() == pytest.approx(2 * 2)  # from both sides
    if ax := amfem.plot.mesh(domain, folder / "mesh.png", materials=False):
        assert len(ax.collections) == 2


def test_a_cell_array_of_a_domain_keeps_its_extremes(folder):
    k = np.ones((20, 20))
    k[3, 4], k[9, 9], k[10:] = 1e-6, 1e3, 2
    domain = amfem.Domain.from_grid(range(21), range(21), k=k)
    if ax := amfem.plot.field(domain, "k", folder / "k.png", log=True):
        assert ax.collections[0].get_clim() == pytest.approx((1e-6, 1e3))


def test_the_tubes_of_a_body_of_revolution_are_rings_of_equal_flow(folder):
    """An even flow along a cylinder passes r² of itself within the radius r."""
    pipe = amfem.Domain.from_grid(np.linspace(0, 1, 21), [0, 1])
    problem = amfem.MixedPoisson(0, 1, {"ymin": 1, "ymax": 0}, 0, degree=2, axisymmetric=True)
    if ax := amfem.plot.flow_net(amfem.solve(problem, pipe), folder / "net.png", tubes=5):
        radii = sorted(line[0, 0] for line in ax.collections[-2].get_segments())
        np.testing.assert_allclose(np.square(radii), [0.2, 0.4, 0.6, 0.8], atol=1e-3)
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "z")
