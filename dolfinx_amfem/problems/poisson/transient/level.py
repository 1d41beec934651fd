"""One mesh of a run: its data at any time, and the operator that its stages share."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, collective, total
from dolfinx_amfem.fem.pullback import Kind
from dolfinx_amfem.fem.sampler import Memory, Sampler
from dolfinx_amfem.fem.survey import FINEST
from dolfinx_amfem.fem.tabulated import Tabulated
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.problems.poisson.assembly import discretise
from dolfinx_amfem.problems.poisson.blocks import Blocks
from dolfinx_amfem.problems.poisson.elements import Elements
from dolfinx_amfem.problems.poisson.load import Load
from dolfinx_amfem.problems.poisson.problem import MixedPoisson
from dolfinx_amfem.problems.poisson.solvers.effort import Effort
from dolfinx_amfem.problems.poisson.solvers.operator import Operator
from dolfinx_amfem.problems.poisson.system import System

from .model import Model, has_same_numbers
from .storage import Storage

# The lattice of the search at each later result is so many times as wide as the first.
_SPARSER = 5


class Instant(NamedTuple):
    """The problem at one time on one mesh, without the storage.

    Attributes:
        left: A digest of the left-hand side on all ranks, as `right` is of the load.
    """

    problem: MixedPoisson
    system: System
    load: Load
    left: bytes
    right: bytes


class Level:
    """A mesh with the model's data on it. Its methods are collective.

    Args:
        model: The model.
        domain: The domain.
        memory: What is known of the search of the data there.
        datum: The potential that all others are counted from. None for the initial one's mean.

    Attributes:
        dofs: The unknowns of flux and potential on all ranks.
        volumes: The true volume of each owned cell.
    """

    def __init__(self, model: Model, domain: Domain, memory: Memory, datum: float | None) -> None:
        self.model, self.domain, self.memory = model, domain, memory
        self.mesh, first = state_of(domain).mesh, model.first
        self.elements = Elements.of(first, state_of(domain))
        self.elements.check()
        self.dofs = self.elements.count(self.mesh)
        self.storage = Storage(model.storage, sampler := self._sampler(), self.elements)
        self.volumes = self.mesh.geometry.volumes[: self.mesh.num_owned]
        if sampler.pullback:
            one = [("", 1.0, np.arange(len(self.mesh.cells)))]
            measure = sampler.in_cells(one, kind=Kind.DENSITY).table.means
            self.volumes = self.volumes * measure[: self.mesh.num_owned]
        self.datum = self._mean(self.initial()) if datum is None else datum
        self._last: tuple[float, Instant] | None = None
        self._operator: tuple[tuple[bytes, float], Operator] | None = None

    def initial(self) -> Tabulated:
        """The initial potential."""
        sampler = self._sampler()
        covered, left = sampler.share_cells("initial", self.model.initial)
        with collective(self.mesh.comm):
            if (left := left[self.storage.weight.table.means[left] > 0]).size:
                raise ValueError(
                    f"initial has no value for the cell at {self.mesh.geometry.near_cell(left[0])}"
                    ". Add its tag, or the key ... for the rest."
                )
        return sampler.in_cells(covered).table

    def amount(self, content: np.ndarray) -> float:
        """The integral of a content."""
        amounts = self.mesh.geometry.volumes * self.storage.means(content)
        return self.mesh.comm.allreduce(float(amounts[: self.mesh.num_owned].sum()))

    def at(self, time: float) -> Instant:
        """The problem at a time. It is sampled anew only if it may differ from the last."""
        if self._last and (self._last[0] == time or not self.model.varies):
            return self._last[1]
        problem = self.model.at(time)
        is_known = self._last is not None and has_same_numbers(problem, self._last[1].problem)
        if self._last is None or not self.mesh.comm.allreduce(is_known, min):
            self._last = time, self._sample(problem)
        return self._last[1]

    def expect_changes(self) -> None:
        """Sample all data but plain numbers again, and search it if it depends on time.

        A dense search costs as much as many steps, so it is only for a source that was off.
        """
        if self._last is None or has_same_numbers(*[self._last[1].problem] * 2):
            return
        was_off = not anywhere(self.mesh.comm, len(self._last[1].load.source.varying))
        self._last, memory = None, self.memory
        if not self.model.varies:
            return
        memory.degrees.clear()
        for label in [label for label in memory.spacings if not label.startswith("storage")]:
            if was_off and label.startswith("source"):
                del memory.spacings[label]
            else:
                finest = FINEST[self.mesh.dim] / memory.efforts[label] ** (1 / self.mesh.dim)
                memory.spacings[label] = memory.spacings[label].clip(None, _SPARSER * finest)

    def operator(self, instant: Instant, rate: float) -> Operator:
        """That of a stage in which u changes at `rate` times its change. The last one is kept."""
        if self._operator is None or self._operator[0] != (instant.left, rate):
            # Many loads share an operator, so a factorisation pays wherever it is affordable.
            effort = self._operator[1].effort if self._operator else Effort(0, stalled=True)
            self.release()
            system = self.storage.added_to(instant.system, rate)
            self._operator = (instant.left, rate), Operator(system, earlier=effort)
        return self._operator[1]

    def release(self) -> None:
        """Free the solver."""
        if self._operator:
            self._operator[1].release()

    def _sampler(self) -> Sampler:
        degree, is_axisymmetric = self.elements.data_degree, self.model.first.axisymmetric
        return Sampler(self.domain, degree, self.memory, True, is_axisymmetric)

    def _mean(self, u: Tabulated) -> float:
        """Under the weight S. It is exact for a constant."""
        comm, owned = self.mesh.comm, slice(self.mesh.num_owned)
        weights = (self.mesh.geometry.volumes * self.storage.weight.table.means)[owned]
        least = comm.allreduce(u.means[owned][weights > 0].min(initial=np.inf), min)
        if least == np.inf:
            return 0.0
        excess, weight = total(comm, [weights @ (u.means[owned] - least), weights.sum()])
        return float(least + excess / weight)

    def _sample(self, problem: MixedPoisson) -> Instant:
        system, load = discretise(problem, self.domain, memory=self.memory, more=[self.storage])
        self.storage.leave(system)
        if shift := load.datum - self.datum:
            load = load.raised(shift * (system.parts < 0) * (system.is_given | system.is_open))
            load = replace(load, source=load.source + system.uptake * shift, datum=self.datum)
        left = [*vars(Blocks.of(system)).values(), system.is_held, system.parts]
        tables = load.source, load.potentials, load.outflows, load.force
        right = [load.spills, *((table.means, table.values) for table in tables if table)]
        if (layers := system.layers) and layers.ridges:
            left += [layers.conductivities, layers.ridges.junctions]
        digests = (b"".join(self.mesh.comm.allgather(_digest(side))) for side in (left, right))
        return Instant(problem, system, load, *digests)


def _digest(arrays: Iterable[Any]) -> bytes:
    """Of arrays in nested lists, some of which may be None."""
    digest = hashlib.sha1(usedforsecurity=False)
    for item in arrays:
        if item is not None:
            is_array = isinstance(item, np.ndarray)
            digest.update(np.ascontiguousarray(item).data if is_array else _digest(item))
    return digest.digest()
