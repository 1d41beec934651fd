"""What a term of the problem does. Each method does nothing unless the term overrides it."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dolfinx_amfem.fem.data import Shapes, frozen
from dolfinx_amfem.fem.pieces import Piece
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.io.fingerprint import cell_keys, moments, probe_points, slot_keys
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.estimators.indicators import Indicators
from dolfinx_amfem.problems.poisson.load import Discrete, Doubts, Fields, Load
from dolfinx_amfem.problems.poisson.system import System
from dolfinx_amfem.problems.poisson.weak_form import WeakForm


class Term:
    """One argument of `MixedPoisson` on one mesh. Methods that get a system are collective.

    A term that only drives a flow needs `sample` and `fingerprint`. One that changes the operator
    also gives its blocks, its weak form, its energy and its indicators.

    Attributes:
        data: The argument, as `checked` returned it.
        covered: The pieces of its `claims`, with the slots that each got.
    """

    name: ClassVar[str]
    is_optional: ClassVar[bool] = True  # whether it is left out if its data is empty or zero
    allows_jumps: ClassVar[bool] = False  # whether it lets the potential jump across facets

    def __init__(self, data: Any) -> None:
        self.data = data
        self.covered: list[Piece] = []

    @classmethod
    def checked(cls, given: Any) -> Any:
        """The argument, checked as far as that needs no mesh, and safe from later changes."""
        return None if given is None and cls.is_optional else frozen(cls.name, given)

    def is_absent(self) -> bool:
        """Whether the data is None, empty or the number zero."""
        if isinstance(self.data, Mapping | tuple):
            return len(self.data) == 0
        return self.data is None or (isinstance(self.data, float) and self.data == 0)

    def claims(self) -> list[tuple[Any, str, Any]]:
        """The parts of the boundary that it sets a condition on, as `fem.data.pieces` has them."""
        return []

    def sample(self, sampler: Sampler, system: System, load: Load) -> None:
        """Read its data, and add it to the system and the load, with the doubts of the latter."""

    def count_from(self, load: Load) -> None:
        """Adapt the load to potentials that are now counted from `load.datum`."""

    def add_blocks(self, system: System, blocks: Blocks) -> None:
        """Add its local matrices, for the hybrid solver."""

    def add_weak_form(self, system: System, form: WeakForm) -> None:
        """Add the same to `form.a`, for the saddle-point solver."""

    def energies(self, system: System, cells: np.ndarray | None, degree: int | None) -> list[Any]:
        """Its parts of an `Energy` with these arguments, such as a `Penalty`."""
        return []

    def add_doubts(self, system: System, fields: Fields, squares: Any, doubts: Doubts) -> None:
        """Add what the true data may do to a solution, and its samples do not.

        Args:
            system: The system.
            fields: The solution, perhaps with a potential s on the owned cells.
            squares: For each cell ‖H‖², ‖S‖² and ‖D‖² of its own energies; None if not measured.
            doubts: Where to add them.
        """

    def add_indicators(self, system: System, indicators: Indicators) -> None:
        """Add to the paper's three residual indicators."""

    def squared_norm(self, system: System, solution: Discrete) -> float:
        """This rank's share of what it adds to the square of `Solution.norm`."""
        return 0.0

    def fingerprint(self, sampler: Sampler) -> dict[str, Any]:
        """What a checkpoint knows its data by; see io/fingerprint.py. Collective."""
        raise NotImplementedError

    def rows(self, system: System) -> np.ndarray:
        """The boundary facets that it covers."""
        slots = [np.empty(0, np.intp), *(piece[2] for piece in self.covered)]
        return np.searchsorted(system.slots, np.concatenate(slots))


def probe_cells(sampler: Sampler, name: str, data: Any, shapes: Shapes = ((),)) -> np.ndarray:
    """For a fingerprint: the mean of a few values in each owned cell, as (cells, components)."""
    mesh, covered = sampler.mesh, sampler.share_cells(name, data)[0]
    values = sampler.at(covered, shapes, np.arange(mesh.num_owned), probe_points(mesh.dim))
    return values.mean(axis=1)


def cell_moments(sampler: Sampler, values: np.ndarray) -> list[float]:
    """The entry of a fingerprint for values (cells, components) on the owned cells."""
    keys = cell_keys(sampler.mesh)
    return [entry for part in values.T for entry in moments(sampler.mesh.comm, keys, part)]


def facet_moments(sampler: Sampler, covered: list[Piece], shapes: Shapes = ((),)) -> list[float]:
    """The entry for boundary data, and for where it is given."""
    mesh = sampler.mesh
    slots = np.sort(np.concatenate([np.empty(0, np.intp), *(piece[2] for piece in covered)]))
    slots = slots[mesh.is_owned(slots)]
    values = sampler.at(covered, shapes, slots, probe_points(mesh.dim - 1))[..., 0].mean(axis=1)
    keys = slot_keys(mesh)[slots]
    return moments(mesh.comm, keys, values) + moments(mesh.comm, keys, np.ones(len(keys)))
