"""The numbers that can be goals. Each is the load of its dual problem; see bracket.py."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.mesh.tags import Tag, Tags
from dolfinx_amfem.problems.poisson.axis import axis_slots
from dolfinx_amfem.problems.poisson.floating import balanced
from dolfinx_amfem.problems.poisson.jumps import find_jump
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.sections import signed_slots
from dolfinx_amfem.problems.poisson.system import System

from .bracket import Offset
from .duals import Dual
from .goal import Goal, check_tag, checked_vector, on_boundary
from .section import balance_of, downstream_of


@dataclass(frozen=True, repr=False)
class FlowRate(Goal):
    """The goal of the flow through the facets that have a tag.

    Attributes:
        tag: A part of the boundary, or a section that parts the domain.
        direction: A vector. Each facet counts along the normal that agrees with it. A section needs
            one; without it the flow is out of the boundary.
    """

    tag: Tag
    direction: npt.ArrayLike | None = None

    def __post_init__(self) -> None:
        check_tag(self.tag)
        if self.direction is not None:
            object.__setattr__(self, "direction", checked_vector("direction", self.direction))

    def __repr__(self) -> str:
        along = "" if self.direction is None else f", direction={self.direction}"
        return f"FlowRate(tag={self.tag!r}{along})"

    def _duals(self, system: System, load: Load) -> list[Dual]:
        mesh, (slots, signs) = system.mesh, signed_slots(system.state, self.tag, self.direction)
        weights = np.bincount(slots, signs, mesh.cells.size)[system.slots] * 1.0
        dual, offset, is_inside = system.load(), Offset(), ~np.isin(slots, system.slots)
        layers = system.layers
        if layers and anywhere(mesh.comm, np.isin(layers.owned[layers.conducts], slots)):
            raise ValueError(
                f"No bounds hold for the flow through {self.tag!r}, which runs along a sheet with "
                "a transmissivity: its two sides have different flows. Take a section beside it."
            )
        if anywhere(mesh.comm, is_inside):
            is_taken = downstream_of(system, self.tag, slots[is_inside], signs[is_inside])
            dual, offset = balance_of(system, load, is_taken)
            weights += is_taken[system.cells]
        on_parts = [system.by_part(weights == weight) > 0 for weight in (-1, 0, 1, 2)]
        if (np.sum(on_parts, axis=0) > 1).any():
            raise ValueError(
                f"{self.tag!r} takes in only some of the facets of a total flow, and the flow "
                "through those has no bounds. Use a tag of all of them."
            )
        dual.potentials = system.on_boundary(weights)
        if where := find_jump(system, dual):
            raise ValueError(
                f"No bounds hold for the flow through {self.tag!r}: at {where} it touches other "
                "Dirichlet boundary, and a flux of finite energy may carry any flow there. Take "
                "all of that boundary, or put a Neumann boundary between the two."
            )
        return [Dual(dual, offset)]


@dataclass(frozen=True)
class MeanPotential(Goal):
    """The goal of the potential's mean over the cells, or the boundary facets, that have a tag.

    Attributes:
        tag: The tag.
        kind: "cell" or "facet", if both have a tag of this name or number.
    """

    tag: Tag
    kind: str | None = None

    def __post_init__(self) -> None:
        check_tag(self.tag)
        if self.kind not in (None, "cell", "facet"):
            raise ValueError(f"kind must be 'cell' or 'facet', not {self.kind!r}.")

    def _duals(self, system: System, load: Load) -> list[Dual]:
        mesh = system.mesh
        if self._kind_in(system.state) == "cell":
            is_taken = system.state.cell_tags.select(self.tag)
            sizes = (mesh.geometry.volumes * system.measure.means * is_taken)[: mesh.num_owned]
            size = mesh.comm.allreduce(sizes.sum())
            weights = system.load(source=system.measure * (is_taken / size))
        else:
            is_taken = on_boundary(system, self.tag, "A mean takes cells or boundary facets")
            if system.is_axisymmetric:
                is_taken &= ~np.isin(system.slots, axis_slots(system.state))
            size = mesh.comm.allreduce((system.owned_areas * system.surface.means)[is_taken].sum())
            if size == 0:
                raise ValueError(f"{self.tag!r} has no area, and so no mean. Choose another tag.")
            weights = system.load(outflows=system.surface * (is_taken / -size))
        return [as_potential(system, load, weights)]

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


def as_potential(system: System, load: Load, weights: Load) -> Dual:
    """The dual of a mean of the potential, whose `weights` sum to one. Collective.

    Where the potential floats its true mean is zero. So a constant may be taken off the weights,
    and the datum, which would count there once, does not count at all.
    """
    dual = system.doubted(balanced(system, weights, system.measure))
    # The weights were scaled to that sum, so an error in one place changes all the others.
    sizes = system.mesh.geometry.volumes * dual.source.largest()
    sizes += system.by_cell(system.areas * dual.outflows.largest())
    doubt = system.mesh.comm.allreduce(dual.doubts.inflow[: system.mesh.num_owned].sum())
    dual.doubts.inflow += doubt * sizes
    gains = system.mesh.geometry.volumes * dual.source.means
    gain = gains[: system.mesh.num_owned].sum() - system.owned_areas @ dual.outflows.means
    gain = 1.0 if system.floating is None else system.mesh.comm.allreduce(float(gain))
    offset = Offset(gain * load.datum, 16 * np.spacing(abs(load.datum)))
    return Dual(dual, offset, is_potential=True)
