"""The numbers that can be goals. Each is the load of its dual problem; see bracket.py."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.mesh.tags import Tag, Tags
from dolfinx_amfem.problems.poisson.floating import balanced
from dolfinx_amfem.problems.poisson.jumps import find_jump
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System


@dataclass(frozen=True)
class FlowRate:
    """The goal of the flow out through the part of the boundary that has a tag."""

    tag: Tag

    def __post_init__(self) -> None:
        _check_tag(self.tag)

    def _load(self, system: System) -> Load:
        is_taken = _on_boundary(system, self.tag)
        if (system.by_part(is_taken) * system.by_part(~is_taken)).any():
            raise ValueError(
                f"{self.tag!r} has only some of the facets of a total flow, and the flow through "
                "those has no bounds. Use a tag of all of them."
            )
        load = system.load(potentials=system.on_boundary(is_taken))
        if where := find_jump(system, load):
            raise ValueError(
                f"No bounds hold for the flow through {self.tag!r}: at {where} it touches other "
                "Dirichlet boundary, and a flux of finite energy may carry any flow there. Take "
                "all of that boundary, or put a Neumann boundary between the two."
            )
        return load


@dataclass(frozen=True)
class MeanPotential:
    """The goal of the potential's mean over the cells, or the boundary facets, that have a tag.

    Attributes:
        tag: The tag.
        kind: "cell" or "facet", if both have a tag of this name or number.
    """

    tag: Tag
    kind: str | None = None

    def __post_init__(self) -> None:
        _check_tag(self.tag)
        if self.kind not in (None, "cell", "facet"):
            raise ValueError(f"kind must be 'cell' or 'facet', not {self.kind!r}.")

    def _load(self, system: System) -> Load:
        mesh = system.mesh
        if self._kind_in(system.state) == "cell":
            is_taken = system.state.cell_tags.select(self.tag)
            size = mesh.comm.allreduce((mesh.geometry.volumes * is_taken)[: mesh.num_owned].sum())
            load = system.load(source=system.in_cells(is_taken / size))
        else:
            is_taken = _on_boundary(system, self.tag)
            size = mesh.comm.allreduce(system.owned_areas[is_taken].sum())
            load = system.load(outflows=system.on_boundary(is_taken / -size))
        # Where the potential floats its true mean is zero, so a constant may be taken off f*.
        return balanced(system, load)

    def _kind_in(self, state: State) -> str:
        def has_tag(tags: Tags) -> bool:
            return (
                tags.names.get(self.tag) in tags.numbers
                if isinstance(self.tag, str)
                else self.tag in tags.numbers
            )

        kinds = (
            [self.kind]
            if self.kind
            else [tags.kind for tags in (state.cell_tags, state.facet_tags) if has_tag(tags)]
        )
        if len(kinds) == 2:
            raise ValueError(
                f"Both cells and facets have the tag {self.tag!r}. Choose with "
                "kind='cell' or kind='facet'."
            )
        if not kinds:
            known = [
                f"{tags.kind} tag {tags.describe(number)}"
                for tags in (state.cell_tags, state.facet_tags)
                for number in tags.numbers
            ]
            raise ValueError(
                f"Unknown tag {self.tag!r}. The domain has: {', '.join(known) or 'none'}."
            )
        return kinds[0]


type Goal = FlowRate | MeanPotential


def _check_tag(tag: Tag) -> None:
    if not isinstance(tag, str | Integral):
        raise TypeError(f"A goal takes the name or the number of a tag, not {tag!r}.")


def dual_load(goal: Goal, system: System) -> Load:
    """The load of a goal's dual problem. Collective."""
    return goal._load(system)


def _on_boundary(system: System, tag: Tag) -> np.ndarray:
    """Whether each boundary facet has a tag, which no other facet may have."""
    selected = system.state.facet_tags.select(tag).ravel()
    if anywhere(system.mesh.comm, selected.sum() > selected[system.slots].sum()):
        raise ValueError(f"The tag {tag!r} has interior facets. Bounds need a tag of the boundary.")
    return selected[system.slots]
