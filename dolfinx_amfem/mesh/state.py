"""Everything that a `Domain` knows, and how it passes to another mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.parallel import anywhere, collective, global_indices

from .bend import Bend
from .bend_fit import find_fold
from .bend_host import curved_mesh
from .build import Built
from .components import label_components
from .lineage import Lineage
from .ordered import OrderedMesh
from .tags import Tag, Tags

type Projection = Callable[[np.ndarray], np.ndarray]


class Bisection(NamedTuple):
    """The labels of newest vertex bisection.

    Attributes:
        places: The place of each corner of each cell in Maubach's order.
        gamma: The tag of each cell: its next bisection splits the edge of places 0 and gamma.
    """

    places: np.ndarray
    gamma: np.ndarray


class Host(NamedTuple):
    """The mesh on which results are returned: the user's own, or the image of a bent one.

    Attributes:
        corners: For each corner of each owned cell of the ordered mesh, its place in this one.
            None if the two meshes number everything alike.
    """

    mesh: Mesh
    corners: np.ndarray | None


def arrange(built: Built, rows: np.ndarray) -> np.ndarray:
    """Put a value for each corner (or opposite facet) of the input cells in the new order."""
    return built.mesh.with_ghosts(np.take_along_axis(rows, built.corners, axis=1))


@dataclass(frozen=True)
class State:
    """An ordered mesh with its tags and its past. Rows cover owned and ghost cells."""

    mesh: OrderedMesh
    cell_tags: Tags
    facet_tags: Tags
    lineage: Lineage
    origins: np.ndarray = field(kw_only=True)  # the user's cell that each owned cell lies in
    host: Host | None = None
    bisection: Bisection | None = None
    edge_ends: np.ndarray | None = None  # by owned vertex; see genealogy.py
    roots: np.ndarray | None = None  # the cell of the genealogy's first mesh that each lies in
    projections: tuple[tuple[Tag, Projection], ...] = ()
    bend: Bend | None = None  # the map from `mesh`, which stays straight, to the true domain
    parent_cell: np.ndarray | None = None
    assumptions: tuple[str, ...] = ()  # how the mesh may differ from the shape that the user gave
    fields: Mapping[str, np.ndarray] = field(default_factory=dict)  # this rank's block, by origin
    frame: np.ndarray | None = None  # the edges of a grid's box, inactive blocks included
    _components: list[np.ndarray] = field(default_factory=list)

    def components(self) -> np.ndarray:
        """The connected component of each cell. Collective."""
        if not self._components:
            self._components.append(label_components(self.mesh))
        return self._components[0]

    def bent(self, bend: Bend, remedy: str) -> Self:
        """The state under another map. One that folds is refused, with the `remedy`. Collective."""
        if not anywhere(self.mesh.comm, bend.is_bent):
            return replace(self, projections=())
        with collective(self.mesh.comm):
            if where := find_fold(bend.patches):
                raise ValueError(
                    f"The curved cell at {where} folds over, or has a corner of 180°. {remedy}."
                )
        outdated = self.bend.assumptions if self.bend else ()
        assumptions = (*(a for a in self.assumptions if a not in outdated), *bend.assumptions)
        return replace(self, bend=bend, host=None, projections=(), assumptions=assumptions)

    def hosted(self) -> Self:
        """The state with a mesh of curved cells for its results, if it needs one. Collective."""
        if self.host or not self.bend:
            return self
        mesh = curved_mesh(self.mesh, self.bend)
        return replace(self, host=Host(mesh, None), lineage=self.lineage.with_twin(mesh))

    def rebuilt(
        self,
        built: Built,
        inherit: Callable[[np.ndarray], np.ndarray],
        edge_ends: np.ndarray | None,
    ) -> Self:
        """The state on `built`, which has the same cells. For the rest, see `moved_to`."""
        owned, labels = self.mesh.num_owned, self.bisection
        labels = labels and Bisection(
            arrange(built, inherit(labels.places[:owned])),
            built.mesh.with_ghosts(inherit(labels.gamma[:owned])),
        )
        facet_labels = arrange(built, inherit(self.facet_tags.labels[:owned]))
        return self.moved_to(built.mesh, inherit, facet_labels, labels, edge_ends)

    def moved_to(
        self,
        mesh: OrderedMesh,
        inherit: Callable[[np.ndarray], np.ndarray],
        facet_labels: np.ndarray,
        bisection: Bisection | None,
        edge_ends: np.ndarray | None,
        parent_cell: np.ndarray | None = None,
    ) -> Self:
        """The state on a mesh whose cells lie in those of this one. Collective.

        Args:
            mesh: The new mesh.
            inherit: Turns a row for each owned cell into a row for each owned new cell.
            facet_labels: The labels of the new facet tags.
            bisection: The new bisection labels.
            edge_ends: The genealogy of the new vertices.
            parent_cell: The local parent of each owned new cell, if no cell changed its rank.
        """

        def carry(rows: np.ndarray) -> np.ndarray:
            return mesh.with_ghosts(inherit(rows[: self.mesh.num_owned]))

        roots = global_indices(self.mesh.cell_map) if self.roots is None else self.roots
        return type(self)(
            mesh,
            replace(self.cell_tags, labels=carry(self.cell_tags.labels)),
            replace(self.facet_tags, labels=facet_labels),
            self.lineage.descend(self.mesh, mesh, carry),
            bisection=bisection,
            edge_ends=edge_ends,
            roots=None if edge_ends is None else carry(roots),
            projections=self.projections,
            bend=self.bend and self.bend.moved_to(mesh, carry),
            parent_cell=parent_cell,
            assumptions=self.assumptions,
            origins=inherit(self.origins),
            fields=self.fields,
            frame=self.frame,
            _components=[carry(labels) for labels in self._components],
        )
