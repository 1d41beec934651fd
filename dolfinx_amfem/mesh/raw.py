"""A mesh as a file, a model or a user's arrays give it: unchecked, and whole on one rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from .bend_fit import Surface
from .shapes import dimension


class BadMesh(ValueError):
    """The cause and the remedy, worded to follow "The mesh cannot be used:"."""


class Block(NamedTuple):
    """Elements of one shape. One that is in several groups stands in several blocks.

    Attributes:
        shape: Such as "triangle" or "hexahedron".
        nodes: The indices of their points, the corners first.
        tags: The group of each; masked for none.
        fields: By name, the values of each in the cell arrays.
        places: The place of each in the file, if its reader has sorted the elements by shape.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ma.MaskedArray
    fields: Mapping[str, np.ndarray] = {}
    places: np.ndarray | None = None

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return dimension(self.shape)


@dataclass
class RawMesh:
    """Points, elements and their groups.

    Attributes:
        names: For each dimension, the numbers of the named groups.
        minor: The dimension and number of groups that `MeshTags` show only where no other is.
        node_sets: By name or number, nodes that stand for the boundary facets among them.
        notes: What the user must be warned of.
        is_from_gmsh: Whether advice about Gmsh's options applies.
        surfaces: The curves and surfaces to bend the cells onto.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    minor: set[tuple[int, int]] = field(default_factory=set)
    node_sets: dict[str | int, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_from_gmsh: bool = False
    surfaces: list[Surface] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def add(
        self,
        shape: str,
        nodes: np.ndarray,
        tags: npt.ArrayLike | None = None,
        fields: Mapping[str, np.ndarray] | None = None,
        places: np.ndarray | None = None,
    ) -> None:
        """Add the `Block` of these attributes, with `tags` for each element or one for all."""
        if nodes.dtype.kind == "f" and not (np.abs(nodes) < 2**53).all() & (nodes % 1 == 0).all():
            raise BadMesh("the node of an element is not a whole number, so it is damaged")
        values = np.ma.masked_all(len(nodes), np.int64)
        if tags is not None:
            values[:] = tags
        if shape == "polygon" and nodes.shape[1] in (3, 4):
            shape = "triangle" if nodes.shape[1] == 3 else "quadrilateral"
        self.blocks.append(Block(shape, np.asarray(nodes, np.int64), values, fields or {}, places))

    def add_group(self, name: str, number: int, shape: str, nodes: np.ndarray) -> None:
        """Put the elements of a `shape` with these `nodes` in the group of a name and a number."""
        if len(nodes):
            self.add(shape, nodes, number)
            self.names.setdefault(dimension(shape), {})[name] = number

    def gmsh_advice(self, text: str) -> str:
        """The text if the mesh is Gmsh's, and otherwise nothing."""
        return text if self.is_from_gmsh else ""

    def free_number(self) -> int:
        """A number above those of all groups."""
        named = [number for names in self.names.values() for number in names.values()]
        return 1 + int(max([0, *named, *(b.tags.filled(0).max(initial=0) for b in self.blocks)]))
