"""Which cell of an earlier mesh each cell lies in, for as long as somebody holds that mesh."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.parallel import anywhere, global_indices

from .ordered import OrderedMesh


@dataclass(frozen=True)
class Lineage:
    """The meshes that a mesh descends from.

    Attributes:
        twins: Meshes with the same cells under the same global indices, this one included.
        ancestors: For each earlier mesh its twins, and for each cell its global index there.
    """

    twins: tuple[weakref.ref, ...]
    ancestors: tuple[tuple[tuple[weakref.ref, ...], np.ndarray], ...] = ()

    @classmethod
    def of(cls, *meshes: Mesh) -> Self:
        """The lineage of a first mesh and its twins."""
        return cls(tuple(map(weakref.ref, meshes)))

    def with_twin(self, mesh: Mesh) -> Self:
        """The lineage once another mesh has the same cells."""
        return replace(self, twins=(*self.twins, weakref.ref(mesh)))

    def cells_in(self, earlier: Mesh, mesh: OrderedMesh) -> np.ndarray | None:
        """The global index in `earlier` of each cell of `mesh`; None if they are unrelated."""
        if any(twin() is earlier for twin in self.twins):
            return global_indices(mesh.cell_map)
        for twins, cells in self.ancestors:
            if any(twin() is earlier for twin in twins):
                return cells
        return None

    def descend(
        self, old: OrderedMesh, new: OrderedMesh, carry: Callable[[np.ndarray], np.ndarray]
    ) -> Self:
        """The lineage of `new`. `carry` takes rows of the cells of `old` to `new`. Collective."""
        # Ranks collect garbage at different times, so keep an ancestor that any rank still holds.
        held = [
            (twins, cells)
            for twins, cells in self.ancestors
            if anywhere(old.comm, [twin() is not None for twin in twins])
        ]
        held.append((self.twins, global_indices(old.cell_map)))
        ancestors = tuple((twins, carry(cells)) for twins, cells in held)
        return type(self)((weakref.ref(new.mesh),), ancestors)
