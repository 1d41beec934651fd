"""The first `State` of a DOLFINx mesh whose cells must be split. They stay on their ranks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.compat import cell_type_names, owned_cells_by_kind
from dolfinx_amfem.core.parallel import collective, global_indices, offset

from .adopt import flattened, spread
from .build import build
from .checks import check_cells, check_numbers
from .cut import open_pinches
from .lineage import Lineage
from .shapes import AS_BOX, BOX_FACES, BOXES, SIMPLICES, row_by_row
from .split import split
from .state import State, arrange
from .straightened import describe_dropped, describe_warps
from .tags import Tags, checked_names


def needs_splitting(mesh: Mesh) -> bool:
    """Whether a mesh has quadrilaterals, hexahedra, prisms or pyramids."""
    return any(name in AS_BOX and name not in SIMPLICES for name in cell_type_names(mesh))


def adopt_boxes(
    mesh: Mesh,
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
    cell_names: Mapping[str, Any] | None,
    facet_names: Mapping[str, Any] | None,
) -> State:
    """Split the owned cells of a mesh, and pass their tags on. Collective."""
    check_numbers(mesh)
    comm, dim, shapes = comm_of(mesh), mesh.topology.dim, cell_type_names(mesh)
    nodes, indices = zip(*owned_cells_by_kind(mesh), strict=True)
    blocks = [
        (shape, np.hstack([rows[:, (order := row_by_row(shape))], rows[:, len(order) :]]))
        for shape, rows in zip(shapes, nodes, strict=True)
    ]
    boxes = np.concatenate([rows[:, AS_BOX[shape]] for shape, rows in blocks])
    x = mesh.geometry.x
    with collective(comm):
        if not np.isfinite(x).all():
            raise ValueError("The mesh has coordinates that are not finite. Repair the mesh.")
    x = (x if mesh.geometry.dim == dim else flattened(comm, x, boxes))[:, :dim]

    of_cells = Tags("cell", np.zeros(len(boxes), np.int32))
    of_faces = Tags("facet", np.zeros((len(boxes), 2 * dim), np.int32))
    if (shapes[1:] and cell_tags is not None) or (
        shapes != [BOXES[dim]] and facet_tags is not None
    ):
        raise ValueError(
            "MeshTags cannot tell entities of different shapes apart. Tag the Domain with "
            "tag_cells and tag_boundary, or make it with Domain.from_gmsh or read_domain."
        )
    if cell_tags is not None:
        of_cells = spread(mesh, dim, cell_tags, "cell")
    if facet_tags is not None:
        of_facets = spread(mesh, dim - 1, facet_tags, "facet")
        of_faces = replace(of_facets, labels=of_facets.labels[_faces(mesh)[: len(boxes)]])

    given = comm, boxes, x, global_indices(mesh.geometry.index_map())
    x_split, keys, cells, parents, _ = simplices = split(*given)
    own = offset(comm, len(boxes)) + np.arange(len(boxes))
    original = np.where((known := np.concatenate(indices)) < 0, own, known)[parents]
    x_split = np.pad(x_split, ((0, 0), (0, 3 - dim)))
    built = build(comm, cells, x_split, np.arange(len(keys)), keys, original_index=original)
    check_cells(ordered := built.mesh)
    # Functions on the given mesh serve as data, so any two cells may be of unlike materials.
    ancestor = Lineage.of(mesh).twins, ordered.with_ghosts(own[parents])
    warped = describe_warps(*given, own, of_faces.labels > 0)
    state = State(
        ordered,
        replace(
            of_cells,
            labels=ordered.with_ghosts(of_cells.labels[parents]),
            names=checked_names("cell", cell_names, dim),
        ),
        replace(
            of_faces,
            labels=arrange(built, simplices.facet_labels(of_faces.labels)),
            names=checked_names("facet", facet_names, dim - 1),
        ),
        replace(Lineage.of(ordered.mesh), ancestors=(ancestor,)),
        origins=own[parents],
        assumptions=describe_dropped(comm, blocks, x) + warped,
    )
    return open_pinches(state)


def _faces(mesh: Mesh) -> np.ndarray:
    """DOLFINx's index of each face of each quadrilateral or hexahedron, in our order of faces."""
    dim = mesh.topology.dim
    theirs = basix.topology(basix.CellType[BOXES[dim]])[dim - 1]
    ours = np.sort(np.take(row_by_row(BOXES[dim]), BOX_FACES[dim])).tolist()
    facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, 2 * dim)
    return facets[:, [theirs.index(face) for face in ours]]
