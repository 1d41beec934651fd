"""Quadrilaterals, hexahedra, prisms, pyramids and mixtures become conforming simplices."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from support import COMM, all_midpoints, box, integral, num_cells, owned_corners, sides, volume

import dolfinx_amfem as amfem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROUND = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
FACES = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
DROP = amfem.MixedPoisson(0, 1, {"left": 1, "right": 0}, 0)


def lattice(*counts):
    """The points of the unit box, and its blocks with their corners going round."""
    dim, sizes = len(counts), np.add(counts, 1)
    steps = np.array(ROUND)[: 2**dim, :dim] + np.array([*np.ndindex(counts)])[:, None]
    return np.array([*np.ndindex(*sizes)]) / counts, np.ravel_multi_index(steps.T, sizes).T


def mixture(n, rng):
    """Columns of hexahedra or of prisms. Some hexahedra are pyramids round their centre."""
    x, blocks = lattice(n, n, n)
    cells, is_halved = [], rng.random(n * n).repeat(n) < 0.4
    for block, halved in zip(blocks, is_halved, strict=True):
        if halved:
            cells += [block[[0, 1, 2, 4, 5, 6]], block[[0, 2, 3, 4, 6, 7]]]
        elif rng.random() < 0.5:
            cells.append(block)
        else:
            x = np.vstack([x, x[block].mean(axis=0)])
            cells += [[*block[face], len(x) - 1] for face in FACES]
    return x, cells


def renumbered(x, cells, rng):
    """The points and the cells in random order, each cell turned or mirrored."""
    numbers, result = rng.permutation(len(x)), []
    for cell in (cells[i] for i in rng.permutation(len(cells))):
        rings = np.reshape(cell, (2, -1)) if len(cell) > 5 else np.array([cell[:4]])
        rings = np.roll(rings, rng.integers(4), axis=1)[
            :: rng.choice([1, -1]), :: rng.choice([1, -1])
        ]
        result.append(numbers[[*rings.ravel(), *cell[rings.size :]]])
    return x[np.argsort(numbers)], result


def with_sides(domain):
    return domain.tag_boundary(
        left=lambda x: x[0] < x[0].min() + 1e-6, right=lambda x: x[0] > x[0].max() - 1e-6
    )


def surface(domain):
    return integral(1 * ufl.ds(domain.mesh))


def assumptions(domain):
    problem = amfem.MixedPoisson(1.0)
    return amfem.adapt(problem, domain, tol=9, estimator="guaranteed", verbose=False).assumptions


def on_ranks(x, cells, name, degree=1):
    """A DOLFINx mesh, from cells in Basix's order."""
    element = basix.ufl.element("P", name, degree, shape=(x.shape[1],))
    count = None if COMM.rank == 0 else 0
    return mesh.create_mesh(COMM, np.array(cells[:count], np.int64), element, x[:count])


@pytest.mark.parametrize("shake", [0, 0.3])
@pytest.mark.parametrize("dim", [2, 3])
def test_no_numbering_leaves_a_wall(dim, shake):
    rng = np.random.default_rng(dim)
    x, cells = lattice(4, 4) if dim == 2 else mixture(4, rng)
    x += (np.abs(x - 0.5) < 0.49) * rng.uniform(-shake, shake, x.shape) / 8 * (5 - dim) ** 0.8
    first = amfem.Domain.from_arrays(x, cells)
    for _ in range(4):
        domain = with_sides(amfem.Domain.from_arrays(*renumbered(x, cells, rng)))
        assert (volume(domain), surface(domain)) == pytest.approx((1, 2 * dim))
        assert amfem.solve(DROP, domain).flow_rate("right") == pytest.approx(1)
        np.testing.assert_allclose(all_midpoints(domain.mesh), all_midpoints(first.mesh))
    assert assumptions(domain) == ()  # faces inside one material change no shape


@pytest.mark.parametrize("corner", [[0.2, 0.2], [0.5, 0.5], [3, 3]])
def test_a_quadrilateral_need_not_be_convex(corner):
    for turn in range(4):
        cell = np.roll([0, 1, 2, 3], turn)
        domain = amfem.Domain.from_arrays([[0, 0], [1, 0], corner, [0, 1]], [cell])
        assert volume(domain) == pytest.approx(corner[0])


def test_repeated_corners_make_a_lesser_shape():
    cells = [[0, 1, 2, 2, 4, 5, 6, 6], [0, 0, 2, 3, 4, 4, 6, 7]]
    domain = amfem.Domain.from_arrays(ROUND, cells, None, [[0, 1, 2, 2], [0, 3, 7, 4]], [1, 2])
    ds = ufl.ds(domain=domain.mesh, subdomain_data=domain.facet_tags)
    assert (num_cells(domain), surface(domain)) == (6, pytest.approx(6))
    assert [integral(1 * ds(tag)) for tag in (1, 2)] == pytest.approx([0.5, 1])


@pytest.mark.parametrize("cell", [[0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 2, 3, 0, 1, 2, 3]])
def test_a_folded_or_flat_cell_is_refused(cell):
    with pytest.raises(ValueError, match=r"at \(0.5, 0.5, .*folded.*round its bottom"):
        amfem.Domain.from_arrays(ROUND, [cell])


def test_triangles_on_a_quadrilateral_are_refused():
    x, (lower, upper) = lattice(1, 1, 2)
    with pytest.raises(ValueError, match="by pyramids"):
        amfem.Domain.from_arrays(x, [lower, upper[[0, 1, 2, 4, 5, 6]], upper[[0, 2, 3, 4, 6, 7]]])


@pytest.mark.parametrize("upward", [2, 0])
@pytest.mark.parametrize("is_distributed", [False, True])
def test_thin_layers_on_rough_ground_far_away(upward, is_distributed):
    """The faces are warped by a hundred times the thickness."""
    x, cells = lattice(4, 4, 3)
    ground = np.random.default_rng(0).uniform(0, 30, 25).repeat(4)
    x = np.roll(x * [1000, 1000, 0.3] + np.outer(ground, [0, 0, 1]), upward - 2, axis=1) + 5e5
    if is_distributed:
        domain = amfem.Domain(on_ranks(x, cells[:, [0, 1, 3, 2, 4, 5, 7, 6]], "hexahedron"))
    else:
        domain = amfem.Domain.from_arrays(x, cells)
    assert volume(domain) == pytest.approx(3e5)
    projected = abs(ufl.FacetNormal(domain.mesh)[upward]) * ufl.ds
    assert integral(projected) == pytest.approx(2e6)
    assert upward != 2 or num_cells(domain) == 6 * len(cells)


def roof():
    """Two cubes. One corner of the upper face is 0.2 higher, so its middle is off by about 0.05."""
    x, cells = lattice(1, 1, 2)
    x[-1, 2] += 0.2
    return x, cells


def test_warped_faces_are_assumed_flat_where_they_bound_something():
    (sentence,) = assumptions(amfem.Domain.from_arrays(*roof()))
    assert "warped faces" in sentence and "0.05," in sentence
    x, cells = lattice(1, 1, 2)
    x[-2, 2] += 0.2
    assert assumptions(amfem.Domain.from_arrays(x, cells, [1, 1])) == ()
    assert "warped" in assumptions(amfem.Domain.from_arrays(x, cells, [1, 2]))[0]


@pytest.mark.filterwarnings("ignore:The loop stopped short")
def test_assumptions_and_origins_outlast_cuts_refinement_and_checkpoints(folder):
    x, cells = roof()
    domain = with_sides(amfem.Domain.from_arrays(x, cells, None, [cells[0, 4:]], [9])).cut(9)
    for levels in (2, 3):
        result = amfem.adapt(
            DROP, domain, max_levels=levels, tol=1e-9, checkpoint=folder / "run", verbose=False
        )
        assert len(result.history) == levels
        assert sum("warped" in sentence for sentence in result.assumptions) == 1
        fine = amfem.rebalance(result.domain)
        is_upper = owned_corners(fine.mesh)[..., 2].mean(axis=1) > 0.5
        np.testing.assert_array_equal(fine.original_cell, is_upper)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(("dim", "name"), [(2, "quadrilateral"), (3, "hexahedron"), (3, "prism")])
def test_dolfinx_meshes_with_their_tags_and_functions(dim, name, ghosts):
    msh = box(dim, 4, cell_type=mesh.CellType[name], ghost_mode=ghosts)
    K = fem.Function(fem.functionspace(msh, ("DG", 0)))
    K.interpolate(lambda x: np.where(x[0] < 0.5, 1, 0.25))
    sand = mesh.meshtags(msh, dim, mesh.locate_entities(msh, dim, lambda x: x[0] < 0.51), 7)
    if name == "prism":
        domain = with_sides(amfem.Domain(msh, sand))
        with pytest.raises(ValueError, match="tag_boundary"):
            amfem.Domain(msh, None, mesh.meshtags(msh, 2, np.empty(0, np.int32), 1))
    else:
        facets = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0] % 0.5, 0))
        msh.topology.create_connectivity(dim - 1, dim)
        places = 2 * mesh.compute_midpoints(msh, dim - 1, facets)[:, 0]
        tags = mesh.meshtags(msh, dim - 1, facets, np.rint(places).astype(np.int32))
        domain = amfem.Domain(msh, sand, tags, facet_names={"left": 0, "right": 2})
        dS = ufl.dS(1, domain=domain.mesh, subdomain_data=domain.facet_tags)
        assert integral(1 * dS) == pytest.approx(1)
    assert surface(domain) == pytest.approx(2 * dim)
    for permeability in (K, 0.5 * (K + K), {7: 1, ...: 0.25}):
        problem = amfem.MixedPoisson(0, permeability, {"left": 2.5, "right": 0}, 0)
        assert amfem.solve(problem, amfem.refine(domain)).flow_rate("right") == pytest.approx(1)

    assert integral(amfem.transfer(K, domain) * ufl.dx) == pytest.approx(0.625)
    local = domain.original_cell - msh.topology.index_map(dim).local_range[0]
    given, corners = owned_corners(msh)[local], owned_corners(domain.mesh)
    assert (corners[:, :, None] == given[:, None]).all(axis=3).any(axis=2).all()
    in_file = domain.mesh.topology.original_cell_index[: len(local)]
    np.testing.assert_array_equal(in_file, msh.topology.original_cell_index[local])


def test_a_bare_mesh_of_one_cell_and_what_it_cannot_carry():
    msh = box(2, 1, cell_type=mesh.CellType.quadrilateral)
    solution = amfem.solve(amfem.MixedPoisson(3.0), msh)
    assert integral(ufl.div(solution.flux) * ufl.dx) == pytest.approx(3)
    with pytest.raises(ValueError, match=r"varies within quadrilateral.*DG0"):
        amfem.solve(amfem.MixedPoisson(fem.Function(fem.functionspace(msh, ("Q", 1)))), msh)


def test_a_side_of_hexahedra_as_a_submesh():
    whole = box(3, 2, cell_type=mesh.CellType.hexahedron)
    side = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[1] == 1))[0]
    assert amfem.solve(DROP, sides(side)).flow_rate("right") == pytest.approx(1)


def test_a_dolfinx_mesh_of_mixed_topology():
    x, cells = mixture(3, np.random.default_rng(1))
    orders = {"hexahedron": [0, 1, 3, 2, 4, 5, 7, 6], "prism": range(6), "pyramid": [0, 1, 3, 2, 4]}
    count = None if COMM.rank == 0 else 0
    rows = [
        np.array([cell for cell in cells if len(cell) == len(order)])[:count, order].ravel()
        for order in orders.values()
    ]
    maps = [fem.coordinate_element(mesh.CellType[name], 1)._cpp_object for name in orders]
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    msh = mesh.Mesh(cpp.mesh.create_mesh(COMM, rows, maps, x[:count], partitioner, 2), None)
    domain = sides(msh)
    assert surface(domain) == pytest.approx(6)
    assert amfem.solve(DROP, domain).flow_rate("right") == pytest.approx(1)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", ["quadrilateral", "hexahedron"])
def test_dropped_nodes_are_named_if_they_bend_a_cell(name, degree):
    x = basix.ufl.element("P", name, degree).basix_element.points.copy()
    cells = np.arange(len(x))[None]
    assert assumptions(amfem.Domain(on_ranks(x, cells, name, degree))) == ()
    x[len(basix.geometry(basix.CellType[name])), 1] -= 0.03
    (sentence,) = assumptions(amfem.Domain(on_ranks(x, cells, name, degree)))
    assert "Only the corners" in sentence and "0.03," in sentence
