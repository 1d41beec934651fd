"""`Magnetostatics` as the loop sees it."""

import math
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.adaptive.protocols import Choices, Steps, legend_of
from dolfinx_amfem.adaptive.settings import Settings
from dolfinx_amfem.fem.data import pieces
from dolfinx_amfem.fem.fields import as_function
from dolfinx_amfem.fem.sampler import Memory, Sampler, data_degree
from dolfinx_amfem.mesh.domain import Domain, state_of
from dolfinx_amfem.mesh.polygons import describe_polygons
from dolfinx_amfem.mesh.refinement.refine import Rule
from dolfinx_amfem.problems.hodge.kinds import Kind
from dolfinx_amfem.problems.hodge.materials import cell_moments, read_material
from dolfinx_amfem.problems.hodge.source import read_form
from dolfinx_amfem.problems.poisson.goals.bracket import Bracket, Enclosure
from dolfinx_amfem.problems.poisson.goals.steps import GoalEstimate, Tallied
from dolfinx_amfem.problems.poisson.goals.tally import Tally

from .currents import read_current
from .drive import MAGNETS, Drive
from .goals import Energy, Inductance
from .hypercircle import Circle, combined, enclose, errors_of
from .level import Level
from .medium import Medium, uniform
from .potentials import METHODS
from .solution import MagneticSolution
from .sources import stacked
from .statement import MU_0
from .walls import Walls

_HIGHEST_DEGREES = {2: 10, 3: 5}  # by dimension


class MagneticSteps(Steps[MagneticSolution]):
    """The steps for `problem`, whose estimate is the error bound whatever `choices` name."""

    def __init__(self, problem: Any, choices: Choices) -> None:
        if choices.method not in (None, *METHODS):
            raise ValueError(f"Unknown method {choices.method!r}. Use 'direct' or 'cg'.")
        if choices.estimator not in ("residual", "guaranteed"):
            raise ValueError(
                f"Unknown estimator {choices.estimator!r} for Magnetostatics. Leave it out: the "
                "estimate is always the guaranteed bound."
            )
        self.problem, self.choices = problem, choices
        self.apart: list[str] = []  # the coils that need a load of their own
        self._drive: Drive | None = None
        self._noise = 0.0

    def solve(self, domain: Domain, earlier: Any, accuracy: float | None) -> MagneticSolution:
        """Solve, from the level before if there is one."""
        drive, state = self._fixed_on(domain), state_of(domain)
        memory = earlier and self._memory.moved(state_of(earlier.domain), state)
        sampler = Sampler(domain, data_degree(self.problem.degree + 1), memory)
        medium, walls = Medium(self.problem, sampler), Walls(self.problem, domain)
        level, circles = drive.start(walls, sampler, medium).solved(medium, walls, self.choices)
        drive.keep(level)
        self._memory: Memory = sampler.memory
        terms = {key: (drive.factors[key], circle) for key, circle in circles.items()}
        self.measure(medium, terms, level.dofs)

        whole = combined(list(terms.values()))
        self._noise = MU_0**0.5 * whole.noise
        (h, of_h, off_h), (b, of_b, off_b) = (
            _total(domain, medium, level, drive, i) for i in (0, 1)
        )
        b.x.array[:] *= MU_0
        errors = stacked(state.mesh, errors_of(medium, whole), np.hypot(off_h, off_b))
        assumptions = [
            *sampler.assumptions,
            *drive.assumptions,
            *self._polygons,
            *state.assumptions,
        ]
        if state.bend:
            assumptions.append(
                "The error of the integrals over curved cells is measured, not proven."
            )
        return MagneticSolution(
            *(self.problem, domain, b, h, level.dofs, level.iterations),
            *(math.sqrt(MU_0 * max(of_h, of_b)), MU_0**0.5 * errors),
            *(drive.is_guaranteed, tuple(dict.fromkeys(assumptions))),
        )

    def measure(self, medium: Medium, terms: dict[object, tuple[float, Circle]], dofs: int) -> None:
        """Look at a level of so many `dofs`: its `medium`, and each load's factor and circle."""

    def estimate(self, solution: MagneticSolution) -> Any:
        """The error bound."""
        return solution.error_bound()

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        """The degree and the data. A resumed run still has the windings of this, the first mesh."""
        problem = self.problem
        self._fixed_on(domain)
        sampler = Sampler(domain, data_degree(problem.degree + 1), is_checked=False)
        means = {
            "permeability": read_material(
                sampler, "permeability", problem.permeability
            ).table.means,
            "remanence": read_form("remanence", problem.remanence, sampler, "contravariant").means,
            "current_density": read_current(sampler, problem.current_density, 0).rows[:, 0],
        }
        result: dict[str, Any] = {"kind": "Magnetostatics", "element": legend_of(problem)}
        for name in ("tangential_h", "normal_b"):
            given = pieces(name, getattr(problem, name))
            result[name] = str(sorted((label, np.ravel(v).tolist()) for _, label, v in given))
        result["coils"] = str(sorted(map(str, problem.coils.items())))
        return result | {name: cell_moments(sampler, values) for name, values in means.items()}

    def rule(self, solution: MagneticSolution) -> Rule:
        """Split the long edges."""
        return Rule("plaza", metric=np.ones((len(state_of(solution.domain).mesh.cells), 1)))

    def for_goal(self, goal: Any, settings: Settings) -> Steps[MagneticSolution]:
        """The steps that bracket a goal, or a list of them."""
        return _GoalSteps(self.problem, self.choices, goal, settings)

    def rounding(self, estimate: Any, scale: float) -> float:
        """That of the fields."""
        return self._noise

    def _fixed_on(self, domain: Domain) -> Drive:
        if not self._drive:
            state = state_of(domain)
            if self.problem.degree > (highest := _HIGHEST_DEGREES[state.mesh.dim]):
                raise ValueError(
                    f"The degree {self.problem.degree} is too high: the limit in {state.mesh.dim}D "
                    f"is {highest}. Choose a lower one."
                )
            self._drive = Drive(self.problem, domain, self.apart)
            self._polygons = describe_polygons(state)
        return self._drive


def _total(
    domain: Domain, medium: Medium, level: Level, drive: Drive, side: int
) -> tuple[fem.Function, float, np.ndarray]:
    """H, or for the side 1 B/μ₀; its squared norm; and by cell what its element misses of it.

    That is the part of a uniform field which is no polynomial on a curved cell.
    """
    kind: Kind = level.kinds[side]
    mesh, points, weight = level.mesh, medium.points, (medium.mu, medium.nu)[side]
    loads = [(drive.factors[key], load) for key, load in level.loads.items()]
    rows: Any = sum(factor * (load.h, load.b)[side] for factor, load in loads)
    vector: Any = sum(factor * (load.applied_h, load.applied_b)[side] for factor, load in loads)
    field, missed = medium.field(kind, rows, vector), np.zeros(mesh.num_owned)
    if vector.any():
        values = uniform(medium.state, kind.proxy, vector, np.arange(mesh.num_owned), kind.nodes)
        rows = rows + kind.interpolated(mesh, values)
        if medium.state.bend:
            rest = field - points.field(kind, rows)
            missed = np.sqrt(points.products(weight(rest), rest))
    return (
        as_function(domain, kind.element, rows, "hb"[side]),
        points.product(weight(field), field),
        missed,
    )


class _GoalSteps(Tallied, MagneticSteps):
    """The steps when goals decide where to refine and when to stop."""

    def __init__(self, problem: Any, choices: Choices, goal: Any, settings: Settings) -> None:
        super().__init__(problem, choices)
        self._settings, self._is_list = settings, isinstance(goal, list | tuple)
        self._goals = list(goal) if self._is_list else [goal]
        if not (self._goals and all(isinstance(one, Energy | Inductance) for one in self._goals)):
            raise TypeError(
                "For Magnetostatics, goal must be Energy(), an Inductance or a list of these, not "
                f"{goal!r}."
            )
        names = [name for one in self._goals if isinstance(one, Inductance) for name in one.names]
        if unknown := [name for name in names if name not in problem.coils]:
            raise ValueError(
                f"Unknown coil {unknown[0]!r}. The problem's coils are {list(problem.coils)}."
            )
        self.apart = list(dict.fromkeys(names))

    def measure(self, medium: Medium, terms: dict[object, tuple[float, Circle]], dofs: int) -> None:
        growth = (self._settings.max_dofs or math.inf) / dofs
        reach = 2 * self.problem.degree / medium.state.mesh.dim * math.log(growth)
        tally, self._brackets = Tally(self._settings, reach), []
        for goal in self._goals:
            if isinstance(goal, Inductance):
                first, second = (terms[name][1] for name in goal.names)
                found = enclose(medium, first, second, MU_0)
            else:
                found = _energy(medium, terms)
            tally.count(repr(goal), found, abs(found.bracket.value))
            self._brackets.append(found.bracket)
        self._leader, self._shares = tally.leader(), tally.shares()

    def estimate(self, solution: MagneticSolution) -> Any:
        eta, bound = self._leader.eta, solution.error_bound()
        goal = tuple(self._brackets) if self._is_list else self._brackets[0]
        squares = self.indicators(solution.domain)
        return GoalEstimate(eta, squares, goal, bound.is_guaranteed, bound.assumptions)

    def zero_goal(self, estimate: Any) -> str | None:
        return f"the goal {self._leader.name}" if self._leader.is_zero else None

    def fingerprint(self, domain: Domain) -> dict[str, Any]:
        return super().fingerprint(domain) | {"goal": ", ".join(map(repr, self._goals))}


def _energy(medium: Medium, terms: dict[object, tuple[float, Circle]]) -> Enclosure:
    """The H of magnets is a gradient, and μH of currents a curl. So their energies add."""
    kinds = [[term for key, term in terms.items() if (key is MAGNETS) == is_it] for is_it in (0, 1)]
    circles = [combined(some) for some in kinds if some]
    parts = [enclose(medium, circle, circle, MU_0 / 2) for circle in circles]
    ends = [(part.bracket.value, part.bracket.lower, part.bracket.upper) for part in parts]
    sums: list[Any] = [sum(column) for column in [*zip(*parts, strict=True)][1:]]
    return Enclosure(Bracket(*np.sum(ends, axis=0).tolist()), *sums)
