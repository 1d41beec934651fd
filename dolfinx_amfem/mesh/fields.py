"""The cell arrays of a file or a grid, as DG0 functions."""

from collections.abc import Iterator, Mapping

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.exchange import Lookup


class Fields(Mapping[str, fem.Function]):
    """Makes each function when it is first looked up, which is collective.

    Args:
        mesh: Where the functions live.
        origins: The original cell of each owned cell.
        blocks: By name, this rank's block of the rows of the original cells.
    """

    def __init__(self, mesh: Mesh, origins: np.ndarray, blocks: Mapping[str, np.ndarray]) -> None:
        self._mesh, self._origins, self._blocks = mesh, origins, blocks
        self._made: dict[str, fem.Function] = {}

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self._blocks:
            raise KeyError(f"There is no field {name!r}. The known fields are {list(self)}.")
        if name not in self._made:
            block = self._blocks[name]
            space = fem.functionspace(self._mesh, ("DG", 0, block.shape[1:]))
            function = self._made[name] = fem.Function(space, name=name)
            rows = Lookup(comm_of(self._mesh), len(block), self._origins)(block)
            function.x.array.reshape(-1, *block.shape[1:])[space.dofmap.list[: len(rows), 0]] = rows
            function.x.scatter_forward()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._blocks

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return f"<fields {list(self)}>"


def shaped(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Rows of numbers as scalars, vectors or matrices, for a mesh that spans these `axes`."""
    dim = len(axes)
    if values.shape[1:] == (1,):
        return values[:, 0]
    if dim == 2 and values.shape[1:] == (9,) and not values[:, 4:].any():
        values = values[:, :4]  # DOLFINx pads a 2 x 2 matrix at its end
    if values.shape[1:] in ((9,), (3, 3)):
        return values.reshape(-1, 3, 3)[:, axes][:, :, axes]
    if values.shape[1:] == (3,) and not np.delete(values, axes, axis=1).any():
        return values[:, axes]
    return values.reshape(-1, dim, dim) if values.shape[1:] == (dim**2,) else values
