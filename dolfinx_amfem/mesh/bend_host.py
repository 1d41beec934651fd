"""Between maps and DOLFINx meshes with curved cells."""

import zlib
from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.compat import (
    cell_nodes,
    geometry_degree,
    geometry_variant,
    index_map,
    with_geometry,
)

from .bend import GLL, Bend, Patches, lagrange_nodes, roots_of
from .bend_fit import rounding
from .build import cell_name
from .geometry import Simplices
from .ordered import OrderedMesh

_NODES_AT_ONCE = 2**16
_STRAIGHT = 1e-10  # nodes that are off by less, in barycentric coordinates, bend no cell

# The map of each curved mesh, with the checksum that the mesh had.
_SHAPES: WeakKeyDictionary[Mesh, tuple[Bend, int]] = WeakKeyDictionary()


def shape_of(mesh: Mesh) -> Bend:
    """The owned cells of any mesh of simplices, straight or not, in its own order of corners."""
    if mesh not in _SHAPES:
        shape = shape_of_nodes(mesh, mesh.geometry.x)
        if geometry_degree(mesh) == 1:
            return shape
        _SHAPES[mesh] = shape, checksum(mesh)
    return _SHAPES[mesh][0]


def forget_if_moved(mesh: Mesh) -> None:
    """Have `shape_of` look again at a mesh whose nodes the user has changed."""
    if mesh in _SHAPES and _SHAPES[mesh][1] != checksum(mesh):
        del _SHAPES[mesh]


def checksum(mesh: Mesh) -> int:
    """A number that changes if a node of this rank moves."""
    return zlib.crc32(mesh.geometry.x)


def shape_of_nodes(mesh: Mesh, x: np.ndarray) -> Bend:
    """The owned cells of a mesh if its nodes lie at x."""
    dim, degree = mesh.topology.dim, geometry_degree(mesh)
    nodes = cell_nodes(mesh)[: mesh.topology.index_map(dim).size_local]
    if degree == 1 or mesh.basix_cell().name != cell_name(dim):  # boxes hold only DG0 data
        return Bend.identity(Simplices(nodes, x))
    return through_nodes(nodes, x, degree, lagrange_nodes(dim, degree, geometry_variant(mesh)))


def through_nodes(nodes: np.ndarray, x: np.ndarray, degree: int, weights: np.ndarray) -> Bend:
    """The map of cells whose `nodes`, the corners first, belong at these barycentric `weights`."""
    dim = weights.shape[1] - 1
    straight = Simplices(np.ascontiguousarray(nodes[:, : dim + 1], np.int32), x)
    corners, jacobians = straight.corners(), straight.jacobians()
    by = (x[nodes] - corners[:, :1] - weights @ (corners - corners[:, :1]))[..., :dim]
    is_bent = (np.abs(by).max(axis=(1, 2)) > rounding(corners)) & (straight.determinants != 0)
    in_cell = np.linalg.solve(jacobians[is_bent], by[is_bent].transpose(0, 2, 1))
    is_bent[is_bent] = np.abs(in_cell).max(axis=(1, 2)) > _STRAIGHT
    patches = Patches.through(degree, corners[is_bent], weights, by[is_bent])
    return Bend(straight, roots_of(is_bent), patches)


def curved_mesh(mesh: OrderedMesh, bend: Bend) -> Mesh:
    """The image of a mesh, which shares its topology. Collective."""
    dim, geometry = mesh.dim, mesh.geometry
    places = _element(dim, bend.degree).basix_element.entity_dofs
    if mesh.periods:  # a glued facet lies in two places, so each cell gets nodes of its own
        places = [*[[[]]] * dim, [[*range(len(lagrange_nodes(dim, bend.degree)))]]]
    nodes, layout = _number_nodes(mesh, places)
    points = lagrange_nodes(dim, bend.degree)[:, 1:]
    x = np.empty((layout[0] + len(layout[1]), dim))
    order = np.argsort(bend.is_bent, kind="stable")  # the bent cells have the last word
    for cells in np.array_split(order, nodes.size // _NODES_AT_ONCE + 1):
        x[nodes[cells]] = bend.positions(cells, points)[..., :dim]
    element, node_map = _element(dim, bend.degree), index_map(mesh.comm, *layout)
    curved = with_geometry(mesh.mesh, element, nodes, x, node_map)
    owned = Simplices(geometry.nodes[: mesh.num_owned], geometry.x)
    shape = replace(bend, straight=owned, roots=bend.roots[: mesh.num_owned])
    _SHAPES[curved] = shape, checksum(curved)
    return curved


@cache
def _element(dim: int, degree: int) -> Any:
    variant = GLL if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", cell_name(dim), degree, variant, shape=(dim,))


def _number_nodes(
    mesh: OrderedMesh, places: list[list[list[int]]]
) -> tuple[np.ndarray, tuple[int, np.ndarray, np.ndarray]]:
    """The nodes of each cell; the number of owned ones, the ghosts and their owners. Collective.

    A DOLFINx dofmap would sort a graph that links all nodes of each cell. Here they simply follow
    the vertices, edges, faces and cells, and an ordered mesh needs no permutations.
    """
    topology, count = mesh.mesh.topology, len(mesh.cells)
    dims = [d for d, entities in enumerate(places) if entities[0]]
    for d in dims:
        topology.create_entities(d)
    maps, widths = [topology.index_map(d) for d in dims], [len(places[d][0]) for d in dims]
    owned = np.array(mesh.comm.allgather([entities.size_local for entities in maps]))
    first_entity, sizes = np.cumsum(owned, axis=0) - owned, owned * widths
    first_node = np.cumsum(sizes).reshape(sizes.shape) - sizes  # by rank and dimension
    nodes = np.empty((count, sum(len(some) for row in places for some in row)), np.int32)
    size = end = int(sizes[mesh.comm.rank].sum())
    ghosts, owners = [], []
    for i, (d, entities, width) in enumerate(zip(dims, maps, widths, strict=True)):
        here = first_node[mesh.comm.rank, i] - first_node[mesh.comm.rank, 0]
        starts = np.append(
            here + width * np.arange(entities.size_local),
            end + width * np.arange(entities.num_ghosts),
        ).astype(np.int32)
        of_cells = topology.connectivity(mesh.dim, d).array if d < mesh.dim else np.arange(count)
        within = np.arange(width, dtype=np.int32)
        columns = slice(places[d][0][0], places[d][-1][-1] + 1)
        nodes[:, columns] = (starts[of_cells, None] + within).reshape(nodes[:, columns].shape)
        ranks, end = entities.owners, end + width * entities.num_ghosts
        there = first_node[ranks, i] + width * (entities.ghosts - first_entity[ranks, i])
        ghosts.append((there[:, None] + within).ravel())
        owners.append(ranks.repeat(width))
    return nodes, (size, np.concatenate(ghosts), np.concatenate(owners))
