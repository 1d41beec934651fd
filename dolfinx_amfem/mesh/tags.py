"""Numbered and named groups of cells or facets, which may overlap."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

from mpi4py import MPI

import numpy as np

type Tag = int | str


def checked_names(kind: str, names: Mapping[str, Any] | None, dim: int) -> dict[str, int]:
    """The numbers by name. Of Gmsh's physical groups, only those of this dimension count."""
    result = {}
    for name, value in (names or {}).items():
        of_dim, number = value if isinstance(value, tuple) and len(value) == 2 else (dim, value)
        if not isinstance(name, str) or not isinstance(number, Integral):
            raise TypeError(
                f"{kind}_names must map names to tag numbers, not {name!r} to {value!r}."
            )
        if of_dim == dim:
            result[name] = int(number)
    return result


@dataclass(frozen=True)
class Tags:
    """The groups of each cell, or of each local facet of each cell.

    Attributes:
        kind: "cell" or "facet".
        labels: For each entity, an index into `sets`.
        sets: The combinations of tag numbers in use, alike on all ranks. The first is empty. The
            first number of a combination is the one that `MeshTags` show.
        names: The number of each name.
    """

    kind: str
    labels: np.ndarray
    sets: tuple[tuple[int, ...], ...] = ((),)
    names: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def from_values(
        cls, comm: MPI.Intracomm, kind: str, values: np.ndarray, is_tagged: np.ndarray
    ) -> Self:
        """One group for each value. Collective."""
        numbers = np.unique(np.concatenate(comm.allgather(np.unique(values[is_tagged]))))
        labels = np.where(is_tagged, np.searchsorted(numbers, values) + 1, 0).astype(np.int32)
        return cls(kind, labels, ((), *((int(number),) for number in numbers)))

    @property
    def numbers(self) -> list[int]:
        """The tags in use."""
        return sorted({number for numbers in self.sets for number in numbers})

    def select(self, tag: Tag) -> np.ndarray:
        """Whether each entity has the tag."""
        number = self.names.get(tag) if isinstance(tag, str) else tag
        if not isinstance(number, Integral) or number not in self.numbers:
            known = ", ".join(map(self.describe, self.numbers))
            how = "tag_cells" if self.kind == "cell" else "tag_boundary"
            raise ValueError(
                f"Unknown {self.kind} tag {tag!r}. "
                + (f"The known tags are {known}." if known else f"Add tags with Domain.{how}.")
            )
        return np.array([number in numbers for numbers in self.sets])[self.labels]

    def shown(self) -> np.ndarray:
        """One number for each entity; 0 for those without a tag."""
        return np.array([(*numbers, 0)[0] for numbers in self.sets], np.int32)[self.labels]

    def describe(self, number: int) -> str:
        """A tag with its names, for a message."""
        names = [repr(name) for name, value in self.names.items() if value == number]
        return f"{' or '.join(names)} ({number})" if names else str(number)

    def describe_label(self, label: int) -> str:
        """The tags of an entity, for a message."""
        return "tag " + ", ".join(map(self.describe, self.sets[label])) if label else "no tag"

    def united(self, comm: MPI.Intracomm, pairs: np.ndarray) -> Self:
        """Give each entity the groups of both labels in its row of `pairs`. Collective."""
        codes = pairs.min(axis=-1).astype(np.int64) * len(self.sets) + pairs.max(axis=-1)
        used = np.unique(np.concatenate(comm.allgather(np.unique(codes))))
        sets: dict[tuple[int, ...], int] = {(): 0}
        relabel = np.zeros(len(used), np.int32)
        for i, (low, high) in enumerate(zip(*np.divmod(used, len(self.sets)), strict=True)):
            numbers = tuple(dict.fromkeys(self.sets[low] + self.sets[high]))
            relabel[i] = sets.setdefault(numbers, len(sets))
        return replace(self, labels=relabel[np.searchsorted(used, codes)], sets=tuple(sets))

    def with_group(self, comm: MPI.Intracomm, name: str, members: np.ndarray) -> Self:
        """Add a group, or replace the one of that name. Collective."""
        number = self.names.get(name, max([0, *self.numbers, *self.names.values()]) + 1)
        codes = 2 * self.labels + members
        sets: dict[tuple[int, ...], int] = {(): 0}
        relabel = np.zeros(2 * len(self.sets), np.int32)
        for code in np.unique(np.concatenate(comm.allgather(np.unique(codes)))):
            others = tuple(other for other in self.sets[code // 2] if other != number)
            relabel[code] = sets.setdefault((number, *others) if code % 2 else others, len(sets))
        names = {**self.names, name: number}
        return replace(self, labels=relabel[codes], sets=tuple(sets), names=names)
