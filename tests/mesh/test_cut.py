"""Interior facets, slits, and the locators that select them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from support import COMM, box, everywhere, integral, num_cells, owned_corners, random_mesh, sides

import dolfinx_amfem as amfem

dims = pytest.mark.parametrize("dim", [2, 3])


def plane(axis, lower=0.0, upper=1.0, dim=2):
    """The part of the plane x[axis] = 1/2 whose other coordinates lie in a range."""

    def locator(x):
        others = np.delete(x[:dim], axis, axis=0)
        inside = ((others > lower - 1e-9) & (others < upper + 1e-9)).all(axis=0)
        return np.isclose(x[axis], 0.5) & inside

    return locator


def area(domain, name, measure=ufl.ds):
    number = domain.facet_names[name]
    return integral(1 * measure(number, domain=domain.mesh, subdomain_data=domain.facet_tags))


def euler(domain):
    topology = domain.mesh.topology
    for dim in range(topology.dim):
        topology.create_entities(dim)
    return sum((-1) ** d * topology.index_map(d).size_global for d in range(topology.dim + 1))


def num_vertices(domain):
    return domain.mesh.topology.index_map(0).size_global


def descendants(domain):
    yield domain
    for method in ("plaza", "nvb", "dolfinx"):
        yield amfem.refine(amfem.rebalance(amfem.refine(domain, [0], method=method)), method=method)


@dims
def test_tag_facets_takes_interior_and_boundary_ones(dim):
    domain = amfem.Domain(box(dim, 2)).tag_facets(middle=lambda x: x[0] == 0.5)
    domain = domain.tag_facets(top=lambda x: x[1] == 1)
    assert area(domain, "middle", ufl.dS) == pytest.approx(1)
    assert area(domain, "top") == pytest.approx(1)
    with pytest.raises(ValueError, match="selects no facet"):
        domain.tag_facets(none=lambda x: x[0] == 0.3)


@dims
@pytest.mark.parametrize(
    ("lower", "upper", "holes", "parts"),
    [(0.25, 0.75, 1, 1), (0.25, 0.5, 1, 1), (0, 0.5, 0, 1), (0, 0.25, 0, 1), (0, 1, 0, 2)],
)
def test_a_slit_has_two_sides_and_keeps_them(dim, lower, upper, holes, parts):
    domain = amfem.Domain(box(dim, 4)).tag_facets(wall=plane(0, lower, upper, dim)).cut("wall")
    for later in descendants(domain):
        assert area(later, "wall") == pytest.approx(2 * (upper - lower) ** (dim - 1))
        assert integral(1 * ufl.ds(later.mesh)) == pytest.approx(2 * dim + area(later, "wall"))
        assert euler(later) == parts + (-1) ** (dim - 1) * holes


def test_tips_are_not_doubled_and_nothing_is_refined_needlessly():
    whole = amfem.Domain(box(2, 8)).tag_facets(wall=plane(0, 0.25, 0.75))
    assert num_vertices(whole.cut("wall")) == 81 + 3
    assert num_cells(whole.cut("wall")) == 128


@dims
def test_crossing_slits_at_once_or_in_turn(dim):
    whole = amfem.Domain(box(dim, 2)).tag_facets(a=plane(0, dim=dim), b=plane(1, dim=dim))
    for domain in (whole.cut("a", "b"), whole.cut("b").cut(whole.facet_names["a"])):
        assert euler(domain) == 4
        assert num_vertices(domain) == 16 * 3 ** (dim - 2)
        assert area(domain, "a") == area(domain, "b") == pytest.approx(2)


def test_a_single_triangle_opens():
    def triangle(x):
        return plane(0, 0.25, 0.5, 3)(x) & (x[1] >= x[2])

    domain = amfem.Domain(box(3, 4)).tag_facets(wall=triangle).cut("wall")
    assert area(domain, "wall") == pytest.approx(1 / 16)
    assert euler(domain) == 2


@dims
@pytest.mark.parametrize("seed", range(3))
def test_random_facets_open_alike_on_any_ranks(dim, seed):
    def cut(comm):
        msh = random_mesh(dim, 6 - dim, seed, comm)
        msh.topology.create_connectivity(dim - 1, dim)
        facets = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
        drawn = (
            np.sin(1e3 * mesh.compute_midpoints(msh, dim - 1, facets).sum(axis=1)) > 0.6 - seed / 2
        )
        tags = mesh.meshtags(msh, dim - 1, facets[drawn], 1)
        whole = amfem.Domain(msh, None, tags, facet_names={"wall": 1})
        return whole, whole.cut("wall")

    whole, domain = cut(COMM)
    expected = 2 * area(whole, "wall", ufl.dS) + area(whole, "wall")
    for later in (domain, amfem.refine(domain)):
        assert area(later, "wall") == pytest.approx(expected)
        assert integral(1 * ufl.dx(later.mesh)) == pytest.approx(1)
        outside = integral(1 * ufl.ds(later.mesh)) - expected + area(whole, "wall")
        assert outside == pytest.approx(2 * dim)
        assert euler(later) == euler(domain)
    alone = cut(MPI.COMM_SELF)[1]
    assert (num_cells(alone), num_vertices(alone)) == (num_cells(domain), num_vertices(domain))


def test_fewer_cells_than_ranks():
    domain = amfem.Domain(box(2, 1)).tag_facets(wall=lambda x: x[0] == x[1]).cut("wall")
    assert (num_cells(domain), num_vertices(domain)) == (2, 6)


def test_a_sheet_pile_far_from_the_origin():
    """Harr's flow under a wall through half the layer is 1/2."""
    corner = np.array([5e5, 6e6])
    msh = mesh.create_rectangle(COMM, corner + np.array([[-80, -10], [80, 0]]), [16, 2])
    domain = amfem.Domain(msh).tag_facets(
        pile=lambda x: (x[0] == corner[0]) & (x[1] >= corner[1] - 5),
        left=lambda x: (x[1] == corner[1]) & (x[0] <= corner[0]),
        right=lambda x: (x[1] == corner[1]) & (x[0] >= corner[0]),
    )
    problem = amfem.MixedPoisson(dirichlet={"left": 1, "right": 0}, neumann=0, degree=2)
    result = amfem.adapt(problem, domain.cut("pile"), tol=3e-2, verbose=False)
    assert result.solution.flow_rate("right") == pytest.approx(0.5, rel=2e-4)


def test_data_of_the_uncut_mesh_keep_working():
    msh = box(2, 4)
    source = fem.Function(fem.functionspace(msh, ("P", 1)))
    source.interpolate(lambda x: x[0])
    whole = sides(msh).tag_cells(east=lambda x: x[0] > 0.5)
    amfem.solve(amfem.MixedPoisson(neumann=0), whole)  # which labels the components
    domain = whole.tag_facets(wall=plane(0), short=plane(1, 0.25, 0.5)).cut("wall", "short")
    problem = amfem.MixedPoisson(source, {"east": 3, ...: 1}, {"left": 0, "right": 0}, 0)
    solution = amfem.solve(problem, amfem.refine(domain))
    assert solution.flow_rate("left") == pytest.approx(1 / 8)
    assert solution.flow_rate("right") == pytest.approx(3 / 8)
    with pytest.raises(ValueError, match=r"balance|compatib"):
        amfem.solve(amfem.MixedPoisson(1, dirichlet={"left": 0}, neumann=0), domain)


def test_a_curved_slit_follows_its_projection():
    def arc(x):
        return np.array([0.5 + (x[1] - 0.25) * (0.75 - x[1]) / 2, x[1]])

    whole = amfem.Domain(box(2, 4)).tag_facets(wall=plane(0, 0.25, 0.5))
    domain = amfem.refine(whole.curve_boundary(wall=arc).cut("wall"))
    x = np.concatenate(COMM.allgather(owned_corners(domain.mesh).reshape(-1, 3)))
    assert np.isclose(x[:, :2], arc([0, 0.375])).all(axis=1).any()
    assert euler(domain) == 0


@pytest.mark.parametrize("refinement", ["plaza", "nvb"])
def test_a_checkpoint_stays_cut(folder, refinement):
    domain = sides(box(2, 4)).tag_facets(wall=plane(0, 0.25, 0.75)).cut("wall")
    problem = amfem.MixedPoisson(dirichlet={"left": 1, "right": 0}, neumann=0)
    options = {"refinement": refinement, "verbose": False}
    amfem.adapt(problem, domain, max_levels=3, checkpoint=folder, **options)
    resumed = amfem.adapt(problem, domain, max_levels=5, checkpoint=folder, **options)
    straight = amfem.adapt(problem, domain, max_levels=5, **options)
    assert euler(resumed.domain) == 0
    assert resumed.solution.flow_rate("right") == pytest.approx(
        straight.solution.flow_rate("right")
    )


def test_bad_cuts():
    domain = sides(box(2, 2))
    with pytest.raises(ValueError, match="on the boundary already"):
        domain.cut("left")
    with pytest.raises(ValueError, match="Unknown facet tag 'wall'"):
        domain.cut("wall")
    with pytest.raises(TypeError, match="tag_facets"):
        domain.cut()


@pytest.mark.parametrize("method", ["tag_cells", "tag_boundary", "tag_facets"])
@pytest.mark.parametrize(
    "locator",
    [
        lambda x: np.linalg.norm(x) < 1,
        lambda x: bool(np.linalg.norm(x) > 0.9),
        lambda x: np.allclose(x[0], 0),
        lambda x: (np.linalg.norm(x) > 0.9) & (x[0] > 0.2),
        lambda x: (np.linalg.norm(x) < 0.9) | (x[0] > 0.7),
    ],
)
def test_locators_that_combine_all_points_are_refused(method, locator):
    with pytest.raises(ValueError, match="axis=0"):
        getattr(amfem.Domain(box(2, 8)), method)(part=locator)


def test_constant_outermost_and_random_locators():
    domain = amfem.Domain(box(2, 8))
    assert area(domain.tag_boundary(all=lambda x: True), "all") == pytest.approx(4)
    right = domain.tag_boundary(right=lambda x: np.isclose(x[0], x[0].max()))
    assert area(right, "right") == pytest.approx(1)
    rng = np.random.default_rng(COMM.rank)
    drawn = domain.tag_cells(clay=lambda x: rng.random(x.shape[1]) < 0.5)
    assert 0.3 < integral(1 * ufl.dx(1, domain=drawn.mesh, subdomain_data=drawn.cell_tags)) < 0.7


@dims
def test_tags_work_in_dolfinx_as_handed_out(folder, dim):
    domain = amfem.refine(sides(box(dim, 2)).tag_cells(east=lambda x: x[0] > 0.5))
    space = fem.functionspace(domain.mesh, ("P", 1))
    x = space.tabulate_dof_coordinates()[:, 0]
    for tags, expected in ((domain.facet_tags, x < 1e-9), (domain.cell_tags, x > 0.49)):
        dofs = fem.locate_dofs_topological(space, tags.dim, tags.find(1))
        assert everywhere(set(dofs) == set(np.flatnonzero(expected)))
    later = amfem.refine(domain)
    with io.XDMFFile(COMM, folder / "tags.xdmf", "w") as file:
        file.write_mesh(later.mesh)
        file.write_meshtags(later.facet_tags, later.mesh.geometry)
        file.write_meshtags(later.cell_tags, later.mesh.geometry)
    again = amfem.read_domain(folder / "tags.xdmf")
    assert integral(
        1 * ufl.ds(2, domain=again.mesh, subdomain_data=again.facet_tags)
    ) == pytest.approx(1)
