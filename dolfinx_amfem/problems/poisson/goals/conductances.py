"""The matrix of conductances or capacitances between electrodes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.tags import Tag
from dolfinx_amfem.problems.poisson.jumps import find_jump
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.system import System

from .bracket import Bracket
from .duals import Dual, Duals
from .goal import Count, Goal, check_tag, on_boundary

# An entry may be zero, as between shielded electrodes. So `rtol` takes none for smaller than this
# share of √(C_ii C_jj).
_WEAK = 0.1


@dataclass(frozen=True)
class Conductances(Goal):
    """The goal of a conductance or capacitance matrix C. Its bracket holds three matrices.

    C[i, j] is the flow into the domain through tag i, when u = 1 on tag j and all other data is
    zero. The coefficients K, c and h are those of the problem.

    Attributes:
        tags: The electrodes, each a part of the problem's Dirichlet boundary.
    """

    tags: Iterable[Tag]

    def __post_init__(self) -> None:
        if isinstance(self.tags, str | set | frozenset) or not isinstance(self.tags, Iterable):
            raise TypeError(f"Conductances takes a list of tags, not {self.tags!r}.")
        tags = list(self.tags)
        for tag in tags:
            check_tag(tag)
        if not tags or len(set(tags)) < len(tags):
            raise ValueError(f"Conductances needs one or more different tags, not {tags!r}.")
        tags = [str(tag) if isinstance(tag, str) else int(tag) for tag in tags]
        object.__setattr__(self, "tags", tuple(tags))

    def _duals(self, system: System, load: Load) -> list[Dual]:
        return [Dual(_unit_load(system, tag)) for tag in self.tags]

    def _bracket(self, solver: Duals, duals: list[Dual], count: Count) -> Bracket:
        """The load with u = 1 on a tag is also the dual of the flow out through that tag."""
        sides = [solver.solve(dual.load) for dual in duals]
        own = [solver.between(side, side) for side in sides]
        sizes = np.array([abs(enclosure.bracket.value) for enclosure in own])
        # Nothing flows from an electrode that has no way to another anchor.
        sizes[[enclosure.is_nil for enclosure in own]] = sizes.max()
        value, lower, upper = np.zeros((3, len(sides), len(sides)))
        for i, j in zip(*np.triu_indices(len(sides)), strict=True):
            enclosure = own[i] if i == j else solver.between(sides[j], sides[i])
            out, pair = enclosure.bracket, ([i, j], [j, i])
            value[pair], lower[pair], upper[pair] = -out.value, -out.upper, -out.lower
            count(enclosure, max(abs(out.value), _WEAK * np.sqrt(sizes[i] * sizes[j])))
        return Bracket(value, lower, upper)


def _unit_load(system: System, tag: Tag) -> Load:
    remedy = "An electrode is Dirichlet boundary; Domain.cut makes a boundary of interior facets"
    is_taken = on_boundary(system, tag, remedy)
    if anywhere(system.mesh.comm, is_taken & ~system.is_given):
        raise ValueError(
            f"The electrode {tag!r} is not all Dirichlet boundary. Give it a value in `dirichlet`; "
            "which one does not matter to the matrix."
        )
    load = system.load(potentials=system.on_boundary(is_taken))
    if where := find_jump(system, load):
        raise ValueError(
            f"At {where} the electrode {tag!r} touches other Dirichlet boundary, so their "
            "conductance is infinite. Put a Neumann boundary between the two."
        )
    return load
