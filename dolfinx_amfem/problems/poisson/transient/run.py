"""The loop in time: try a step, and shorten it or refine its mesh until both errors are small."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_amfem.fem.reference import basis
from dolfinx_amfem.fem.sampler import Memory
from dolfinx_amfem.fem.tabulated import Missed, Tabulated
from dolfinx_amfem.mesh.domain import Domain, domain_of, state_of
from dolfinx_amfem.mesh.refinement.coarsen import as_first
from dolfinx_amfem.problems.poisson.distance import Distance
from dolfinx_amfem.problems.poisson.system import lagrange_of

from .errors import MeshError, mesh_error, scales_of, time_error
from .level import Level
from .model import Model
from .pace import Pace, mesh_weight, time_weight
from .remesh import Moved, coarser, finer
from .scheme import Step, take_step

# The shares of the tolerance that a step and its mesh may take.
_FOR_TIME, _FOR_MESH = 0.5, 1.0
# A new mesh aims at this share of its limit, but gains at most this factor before it is tried.
_AIM, _MOST_GAIN = 0.65, 4.0
# A potential that rises from rest has no size yet to measure errors by. So until the end of a
# rejected step, the sizes are at least this share of its own: small, since those may be far off.
_OF_OUTLOOK = 0.01


@dataclass
class Progress:
    """The numbers of a run, which are alike on all ranks.

    Attributes:
        account: See account.py.
        peaks: See `Scales`.
        start_amount: The amount ∫S (u − datum) at the start.
        shortfalls: Why the tolerance was missed at some step.
    """

    account: np.ndarray
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(2))
    start_amount: float = 0.0
    steps: int = 0
    shortfalls: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Trial:
    """A step that is good enough, with its post-processed potential, its scales and its errors."""

    step: Step
    profile: np.ndarray
    peaks: np.ndarray
    of_time: float
    of_mesh: MeshError


class Run:
    """The state of a run between two steps. Its methods are collective.

    Attributes:
        first: The initial mesh.
        level: The present one.
        content: See storage.py.
        profile: The post-processed potential on the owned cells; None before the first step.
    """

    def __init__(self, model: Model, domain: Domain, rtol: float, max_dofs: float) -> None:
        self.first, self._rtol, self._max_dofs = as_first(state_of(domain)), rtol, max_dofs
        self.progress = Progress(np.zeros(2 + len(self.first.facet_tags.sets)))
        self.level = Level(model, domain_of(self.first), Memory(), None)
        self.profile: np.ndarray | None = None
        self._outlook = -np.inf, np.zeros(2)
        self._start()

    def attempt(self, pace: Pace) -> Trial | None:
        """The present step of `pace`; or None, once that or the mesh has been changed."""
        level, rtol = self.level, self._rtol
        step = take_step(level, self.content, pace.dt, pace.time)
        scales = scales_of(level, step.solution.potential, self.progress.peaks, rtol)
        if pace.now + 1.5 * pace.dt < self._outlook[0]:
            scales = scales._replace(sizes=np.maximum(scales.sizes, self._outlook[1]))
        of_time = time_error(level, step, scales)
        excess = of_time * time_weight(pace.share, step.is_steady) / (_FOR_TIME * rtol)
        if excess > 1:
            if pace.now + pace.dt > self._outlook[0]:
                self._outlook = pace.now + pace.dt, _OF_OUTLOOK * scales.sizes
            if pace.shorten(excess):
                return None
            self._fall_short("the steps reached the limit of floating point; shift the times to 0")
        profile = Distance(step.instant.system).best_potentials(step.solution)
        of_mesh = mesh_error(level, step, profile, self._before(), pace, scales)
        if (worst := of_mesh.errors.max()) * mesh_weight(
            pace.share, step.is_steady
        ) > _FOR_MESH * rtol:
            if self._refine(step, of_mesh, max(_AIM * _FOR_MESH * rtol, worst / _MOST_GAIN)):
                return None
            self._fall_short(
                f"max_dofs={self._max_dofs:,.0f} was reached; raise it or the degree"
                if level.dofs >= self._max_dofs
                else "the cells reached the limit of floating point; shift the mesh to the origin"
            )
        return Trial(step, profile, scales.peaks, of_time, of_mesh)

    def accept(self, trial: Trial, pace: Pace) -> None:
        """Move on to the end of a step."""
        step, progress = trial.step, self.progress
        self.content, self.profile = step.content, trial.profile
        progress.account, progress.peaks = progress.account + step.gains, trial.peaks
        progress.steps += 1
        pace.advance(trial.of_time / (_FOR_TIME * self._rtol), step.is_steady)

    def coarsen(self, trial: Trial) -> None:
        """Drop the cells that the step just accepted did not need, if they are many."""
        halvings = trial.of_mesh.halvings(self.level, _AIM * _FOR_MESH * self._rtol)
        if moved := coarser(self.carried(), halvings, self.first):
            self.move(moved, self.level.amount(self.content))

    def carried(self) -> Moved:
        """What goes to another mesh. The profile is shifted to hold each cell's stored amount."""
        level, profile = self.level, self.profile
        if profile is not None:
            owned, S = slice(len(profile)), level.storage.weight.table
            held = (S.at(owned) * self._values(profile)) @ level.elements.cell_rule.weights
            missing = level.storage.means(self.content[owned]) - held
            profile = profile + (missing / np.where(S.means > 0, S.means, np.inf)[owned])[:, None]
        return Moved(level.domain, level.memory, profile)

    def move(self, moved: Moved, amount: float) -> None:
        """Go on from another mesh, which is to store the `amount`."""
        self.level.release()
        level = self.level = Level(self.level.model, moved.domain, moved.memory, self.level.datum)
        self.profile = moved.profile
        if self.profile is None:
            return self._start()
        values = self._values(level.mesh.with_ghosts(self.profile))
        self.content = level.storage.content_of_values(values)
        # The two meshes may integrate S differently. What that loses is put back where u is.
        spread = level.storage.content_of_values(np.abs(values))
        if weight := level.amount(spread):
            self.content += (amount - level.amount(self.content)) / weight * spread

    def _start(self) -> None:
        level = self.level
        self._initial = level.initial() + np.full(len(level.mesh.cells), -level.datum)
        self.content = level.storage.content_of_values(self._initial.at())
        self.progress.start_amount = level.amount(self.content)

    def _before(self) -> Tabulated:
        if self.profile is None:
            return self._initial
        count = len(self.profile)
        nothing = Missed(*np.zeros((4, count)))
        return Tabulated(np.zeros(count), np.arange(count), self._values(self.profile), nothing)

    def _values(self, profile: np.ndarray) -> np.ndarray:
        broken = lagrange_of(self.level.mesh.dim, profile.shape[1])
        return profile @ basis(broken, self.level.elements.cell_rule.points).T

    def _refine(self, step: Step, of_mesh: MeshError, aim: float) -> bool:
        level, metric = self.level, step.instant.system.medium.resistance.means
        most_cells = self._max_dofs / level.dofs * level.mesh.cell_map.size_global
        if moved := finer(self.carried(), of_mesh.halvings(level, aim), metric, most_cells):
            self.move(moved, level.amount(self.content))
        return moved is not None

    def _fall_short(self, reason: str) -> None:
        if reason not in self.progress.shortfalls:
            self.progress.shortfalls.append(reason)
