"""The first `State`: from a user's DOLFINx mesh, or from arrays on rank 0."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.compat import are_tags_of, cell_nodes
from dolfinx_amfem.core.exchange import Route
from dolfinx_amfem.core.parallel import anywhere, collective, global_indices, sum_over_ranks, total

from .bend import Bend
from .bend_host import forget_if_moved, shape_of, shape_of_nodes
from .build import build
from .checks import EMBEDDED, check_cells, check_kind
from .cut import open_pinches
from .distribute import distribute
from .geometry import format_point
from .lineage import Lineage
from .plane import plane_axes
from .state import Host, State, arrange
from .tags import Tags, checked_names

_REMESH = (
    "Mesh it more finely there; in Gmsh, raise Mesh.MeshSizeFromCurvature and set "
    "Mesh.OptimizeNetgen. Or keep the cells straight, by corners_only=True and no curved=True"
)


def adopt_mesh(
    mesh: Mesh,
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
    cell_names: Mapping[str, Any] | None,
    facet_names: Mapping[str, Any] | None,
    needs_ghosts: bool = True,
) -> State:
    """Give a mesh an ordered twin with the same owned cells. Collective.

    The mesh stays the one that users see, unless it needs ghosts and lacks them, or is a plane in
    space.
    """
    check_kind(mesh, may_be_embedded=needs_ghosts)
    comm, topology, dim = comm_of(mesh), mesh.topology, mesh.topology.dim
    owned = topology.index_map(dim).size_local
    cells = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[:owned]
    vertices = global_indices(topology.index_map(0))
    x = np.zeros((len(vertices), 3))
    forget_if_moved(mesh)
    if is_embedded := mesh.geometry.dim != dim:
        shape = shape_of_nodes(mesh, flattened(comm, mesh.geometry.x, cell_nodes(mesh)[:owned]))
    else:
        shape = shape_of(mesh)
    x[cells] = corners = shape.straight.corners()
    torn = np.unique(np.nonzero(x[cells] != corners)[0])
    gaps = np.abs(x[cells[torn]] - corners[torn]).max(axis=(1, 2))
    if anywhere(comm, gaps > 1e-3 * np.ptp(corners[torn], axis=1).max(axis=1)):
        raise ValueError(
            "Cells of the mesh have a common vertex in different places, as those of a periodic "
            "domain do. Give the Domain from make_periodic where one is taken, and not its mesh."
        )
    try:
        original = topology.original_cell_index[:owned]
    except RuntimeError:  # a submesh has none
        original = None
    built = build(comm, cells, x, np.arange(len(x)), vertices[:, None], original_index=original)
    ordered = built.mesh
    check_cells(ordered)

    of_cells = spread(mesh, dim, cell_tags, "cell")
    of_facets = spread(mesh, dim - 1, facet_tags, "facet")
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[:owned]
    topology.create_connectivity(dim - 1, dim)
    cells_at_facet = np.diff(topology.connectivity(dim - 1, dim).offsets)
    unghosted = anywhere(comm, cells_at_facet[topology.interprocess_facets()] < 2)
    of_cells = replace(of_cells, names=checked_names("cell", cell_names, dim))
    of_facets = replace(of_facets, names=checked_names("facet", facet_names, dim - 1))
    state = State(
        ordered,
        replace(of_cells, labels=ordered.with_ghosts(of_cells.labels)),
        replace(of_facets, labels=arrange(built, of_facets.labels[facets])),
        Lineage.of(ordered.mesh, mesh),
        origins=np.arange(*ordered.cell_map.local_range),
    )
    if anywhere(comm, shape.is_bent):
        bend = shape.moved_to(ordered, ordered.with_ghosts)
        state = state.bent(bend, "Mesh it more finely there, or with cells of first order")
    if (unghosted or is_embedded) and needs_ghosts:
        return state
    return replace(state, host=Host(mesh, built.corners))


def flattened(comm: MPI.Intracomm, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The points of a plane in space, moved to z = 0. Collective."""
    used = x[cells.ravel()]
    lowest = total(comm, used.min(axis=0, initial=np.inf), MPI.MIN)
    axes = plane_axes(lowest, total(comm, used.max(axis=0, initial=-np.inf), MPI.MAX))
    if axes is None:
        raise ValueError(EMBEDDED)
    return np.pad(x[:, axes], ((0, 0), (0, 1)))


def spread(mesh: Mesh, dim: int, tags: MeshTags | None, kind: str) -> Tags:
    """Tags for all entities of a dimension, also where only one of the ranks gave them."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    size = index_map.size_local + index_map.num_ghosts
    if tags is None:
        return Tags(kind, np.zeros(size, np.int32))
    with collective(comm_of(mesh)):
        if getattr(tags, "dim", None) != dim or not are_tags_of(tags, mesh):
            raise ValueError(f"{kind}_tags must be MeshTags of dimension {dim} on the same mesh.")
        if (tags.values != tags.values.astype(np.int32)).any():
            raise ValueError(f"The values of {kind}_tags must be 32-bit integers.")
    given = np.zeros((size, 2), np.int64)
    given[tags.indices, 0], given[tags.indices, 1] = tags.values, 1
    sums, votes = sum_over_ranks(index_map, given).T
    if anywhere(comm_of(mesh), sums[tags.indices] != tags.values * votes[tags.indices]):
        raise ValueError(f"The ranks disagree on {kind}_tags. Give a shared {kind} one value.")
    return Tags.from_values(comm_of(mesh), kind, sums // np.maximum(votes, 1), votes > 0)


@dataclass(frozen=True)
class MeshArrays:
    """A whole mesh on one rank.

    Attributes:
        points: Two or three coordinates for each point, as the dimension of the cells demands.
        cells: The points of each triangle or tetrahedron.
        cell_tags: With one label for each cell.
        facet_tags: With one label for each cell and each of its points, for the opposite facet.
        fields: By name, a row for each of the user's cells.
        assumptions: How the simplices differ from those cells.
        origins: The user's cell that each simplex lies in, if they were split.
        bend: The map of the cells, if any may be curved.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_tags: Tags | None = None
    facet_tags: Tags | None = None
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    origins: np.ndarray | None = None
    bend: Bend | None = None


def adopt_arrays(comm: MPI.Intracomm, arrays: MeshArrays | None) -> State:
    """Distribute the mesh that rank 0 gives; the others may give None. Collective."""
    outline = None
    with collective(comm):
        if comm.rank == 0:
            assert arrays is not None
            whole = _complete(arrays)
            no_tags = (replace(tags, labels=tags.labels[:0]) for tags in whole[2:])
            no_rows = {name: rows[:0] for name, rows in arrays.fields.items()}
            rest = MeshArrays(whole[0][:0], whole[1][:0], None, None, no_rows, arrays.assumptions)
            rest = replace(rest, bend=arrays.bend and arrays.bend.without_cells())
            outline = (rest.points, rest.cells, *no_tags), rest
    nothing, rest = comm.bcast(outline)
    x, cells, cell_tags, facet_tags = whole if comm.rank == 0 else nothing
    given: MeshArrays = arrays if arrays and comm.rank == 0 else rest
    origins = np.arange(len(cells)) if given.origins is None else given.origins
    built, route = distribute(comm, cells, x, origins)
    check_cells(built.mesh)
    state = State(
        built.mesh,
        replace(cell_tags, labels=built.mesh.with_ghosts(route.send(cell_tags.labels))),
        replace(facet_tags, labels=arrange(built, route.send(facet_tags.labels))),
        Lineage.of(built.mesh.mesh),
        assumptions=given.assumptions,
        origins=route.send(origins),
        fields={name: _shared_out(comm, rows) for name, rows in given.fields.items()},
    )
    if bend := given.bend:
        bend = bend.moved_to(built.mesh, lambda rows: built.mesh.with_ghosts(route.send(rows)))
        state = state.bent(bend, _REMESH)
    return open_pinches(state) if comm.bcast(given.origins is not None) else state


def _shared_out(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """This rank's block of the rows of rank 0."""
    return Route(comm, np.arange(len(rows)) * comm.size // max(len(rows), 1)).send(rows)


def _complete(arrays: MeshArrays) -> tuple[np.ndarray, np.ndarray, Tags, Tags]:
    cells = np.asarray(arrays.cells, np.int64)
    x = np.zeros((len(arrays.points), 3))
    x[:, : arrays.points.shape[1]] = arrays.points
    repeats = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    if repeats.any():
        where = format_point(arrays.points[cells[repeats.argmax()]].mean(axis=0))
        raise ValueError(f"The cell at {where} is degenerate: it repeats a node. Repair the mesh.")
    return (
        x,
        cells,
        arrays.cell_tags or Tags("cell", np.zeros(len(cells), np.int32)),
        arrays.facet_tags or Tags("facet", np.zeros(cells.shape, np.int32)),
    )
