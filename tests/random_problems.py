"""Problems with all terms and goals drawn at random, whose brackets must agree with each other.

No exact solution is needed. Brackets of one goal from any elements, meshes and numbers of ranks
all hold the true value, and so share a point. A new term gets a few lines in `Case`.

For a long run: python tests/random_problems.py FIRST_SEED LAST_SEED
"""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
from support import create_mesh, random_arrays

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson, PotentialAt
from dolfinx_amfem.fem.survey import FINEST

SIDES = {"west": (0, 0), "east": (0, 1), "south": (1, 0), "north": (1, 1)}


class Case:
    """A box whose sides have halves, such as "west0" and "west1", as have its cells."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.seed, self.dim = seed, 3 if seed % 8 == 7 else 2
        self.is_round = rng.random() < 0.5  # then many values are equal, whole or zero
        self.is_plain = rng.random() < (0.4 if self.dim == 2 else 0.8)  # constant on each tag
        self.size, self.origin, self.k, self.drop, self.datum = np.ones(self.dim), 0.0, 1.0, 1, 0
        if rng.random() < 0.35:  # thin, in SI units and far from the origin
            self.size = np.array([*[800.0] * (self.dim - 1), self.pick(800.0, 40.0, 4.0)])
            self.origin, self.k = self.pick(0.0, 4e5), self.pick(1e-4, 1e-12)
            self.drop, self.datum = self.pick((1.0, 1235.0), (1e4, 1e7), (10.0, 0.0))
        self.is_turned, self.is_bent = (self.dim == 2) & (rng.random(2) < 0.2)
        self.problem = self._problem()

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, is_positive=False):
        if self.is_round:
            return self.pick(1.0, 1.0, 2.0, 0.5, *([10.0] if is_positive else [0.0, 0.0, -1.0]))
        return 10 ** self.rng.uniform(-1, 1) if is_positive else self.rng.normal()

    def unit(self, x):
        return (x[: self.dim] - self.origin) / self.size[:, None]

    def data(self, scale, offset=0.0, is_positive=False, is_continuous=False):
        """A constant, a wave, a kink of some order or a step, which may lie on the mesh's lines."""
        a, b = self.number(is_positive), self.number(is_positive)
        kind = self.pick("wave", "line", "kink", "bend", "line" if is_continuous else "step")
        if self.is_plain or self.rng.random() < 0.5:
            return offset + scale * a
        normal = np.eye(self.dim)[self.rng.integers(2)]
        if not self.is_round:
            normal = normal + self.rng.uniform(0, 1, self.dim)
        at = self.pick(0.5, 0.25, self.rng.uniform(0.1, 0.9))
        shape = {
            "wave": lambda t: 1 + np.sin(5 * t),
            "line": lambda t: t + 1,
            "kink": np.abs,
            "bend": lambda t: np.maximum(t, 0) ** 2,
            "step": lambda t: t > 0,
        }[kind]
        a *= self.pick(1, 1, 0) if offset == 0 and is_positive == "or zero" else 1
        return lambda x: offset + scale * (a + b * shape(normal @ self.unit(x) - at))

    def _problem(self):
        length, flux = self.size[0], self.k * self.drop / self.size[0]
        K = {half: self.data(self.k, is_positive=True) for half in ("left", "right")}
        if self.rng.random() < 0.3:
            root = self.rng.normal(size=(self.dim, self.dim))
            K["right"] = self.k * self.pick(
                root @ root.T + 0.1 * np.eye(self.dim), np.diag([1, 1e-2, 1][: self.dim]), 1e-6
            )
        terms = {"permeability": K, "dirichlet": {}, "robin": {}, "total_flow": {}}
        neumann, is_driven = {...: 0.0}, self.rng.random() < 0.7  # or else by potentials alone
        for side, (axis, _) in SIDES.items():
            kinds = ["robin", "neumann"] + ["dirichlet", "dirichlet", "total_flow"] * (axis == 0)
            kind = self.pick(*kinds)
            if self.is_turned and side == "west" and self.origin == 0:
                continue
            if kind == "dirichlet":
                terms[kind][side] = self.data(self.drop, self.datum, is_continuous=True)
            elif kind == "total_flow":
                Q = is_driven * flux * np.prod(self.size[1:]) * self.number()
                terms[kind][side] = (Q, self.data(self.drop, is_continuous=True))
            for half in "01" if kind in ("robin", "neumann") else "":
                if kind == "robin":
                    h = self.k / length * self.pick(1, 1, 1, 1, 0, 1e-3, 1e5, 1e30 if axis else 1)
                    outside = self.data(self.drop, self.datum, is_continuous=h * length > self.k)
                    terms[kind][side + half] = (self.data(h, is_positive="or zero"), outside)
                elif is_driven:
                    neumann[side + half] = self.data(flux)
        if is_driven and self.rng.random() < 0.5:
            terms["source"] = {half: self.data(flux / length) for half in ("left", "right")}
        if is_driven and self.rng.random() < 0.3:
            force = [self.data(self.drop / length) for _ in range(self.dim)]
            terms["body_force"] = force
            if any(map(callable, force)):
                terms["body_force"] = lambda x: [b(x) if callable(b) else b for b in force]
        if is_driven and self.rng.random() < 0.2:
            where = self.pick(np.full(self.dim, 0.5), self.rng.random(self.dim))
            rate, radius = flux * np.prod(self.size[1:]), self.size[-1] * self.pick(0.1, 0.3)
            terms["point_sources"] = [(self.origin + self.size * where, rate, radius)]
        if self.rng.random() < 0.3 or not terms["dirichlet"]:
            terms["reaction"] = {"left": self.data(self.k / length**2, is_positive=True)}
            if self.rng.random() < 0.5:
                terms["reaction"]["right"] = self.data(self.k / length**2, is_positive="or zero")
        if self.seed % 3 == 2:
            terms["sheets"] = self._sheets(terms, flux)
        return MixedPoisson(neumann=neumann, axisymmetric=self.is_turned, **terms)

    def _sheets(self, terms, flux):
        """Some of the four arms of a cross, which make tips, corners and junctions."""
        sheets, length = {}, self.size[0]
        for side in self.rng.choice(list(SIDES), self.rng.integers(1, 5), replace=False):
            R, T = (
                self.data(scale * self.pick(1, 1, 1, 0, 0, 1e-7, 1e4), is_positive="or zero")
                for scale in (self.size[SIDES[side][0] - 1] / self.k, self.k * self.size[-1])
            )
            is_held = side in terms["dirichlet"] or side in terms["total_flow"]
            is_fed = not (is_held or callable(T) or self.is_turned) and 1e-3 * self.k < T
            rim = {side: flux * self.size[-1] * self.number()} if is_fed else None
            junction = self.pick(0, 0, 1) * length / self.size[-1] / self.k
            sheets[f"arm {side}"] = amfem.Sheet(R, T, junction, neumann=rim)
        return sheets

    def domain(self, n, comm):
        """n cells along each side, shaken but for the planes between the halves."""
        n = 2 if self.is_bent else n  # only these vertices lie on the curve
        points, cells = random_arrays(self.dim, n, self.seed + n)
        grid = np.round(points * n) / n
        points = grid if self.is_round else np.where(grid == 0.5, grid, points)
        locators = {}
        for side, (axis, end) in SIDES.items():

            def locate(x, axis=axis, end=end, sign=0):
                x = self.unit(x)
                return (abs(x[axis] - end) < 1e-6) & (sign * (x[1 - axis] - 0.5) > -1e-6)

            locators[side] = locate
            locators[side + "0"] = lambda x, locate=locate: locate(x, sign=-1)
            locators[side + "1"] = lambda x, locate=locate: locate(x, sign=1)
        domain = amfem.Domain(create_mesh(self.origin + self.size * points, cells, comm))
        domain = domain.tag_boundary(**locators).tag_cells(
            left=lambda x: self.unit(x)[0] < 0.5,
            right=lambda x: self.unit(x)[0] > 0.5,
            all=lambda x: True,
        )
        for side, (axis, end) in SIDES.items() if self.problem.sheets else ():

            def on_arm(x, axis=axis, end=end):
                x = self.unit(x) - 0.5
                return (abs(x[1 - axis]) < 1e-6) & ((2 * end - 1) * x[axis] > -1e-6)

            domain = domain.tag_facets(**{f"arm {side}": on_arm})
        return domain.bend(north=self._onto_wave) if self.is_bent else domain

    def _onto_wave(self, x):
        t = self.unit(x)[0]
        return [x[0], self.origin + self.size[1] * (1 + t * (1 - t) * (1 - 2 * t) / 2), x[2]]

    def goals(self):
        """A goal, its halves if they have brackets, and their weight in it."""
        side = self.pick(*list(SIDES)[int(self.is_turned) :])
        kind = self.pick(FlowRate, FlowRate, MeanPotential, "cells")
        if kind is not FlowRate and (self.is_turned or self.is_bent):  # its halves are unequal
            return MeanPotential("all" if kind == "cells" else side), [], 0.0
        if kind == "cells":
            return MeanPotential("all"), [MeanPotential("left"), MeanPotential("right")], 0.5
        is_held = side in self.problem.dirichlet or side in self.problem.total_flow
        halves = [] if is_held and kind is FlowRate else [kind(side + half) for half in "01"]
        return kind(side), halves, 1.0 if kind is FlowRate else 0.5


def brackets(problem, domain, goal, count):
    levels = amfem.levels(problem, domain, goal=goal, max_levels=count, verbose=False)
    return np.array([(level.goal.lower, level.goal.upper) for level in levels])


def check(seed, comm=MPI.COMM_WORLD):
    """Assert that all brackets of a case agree. Return the narrowest over the widest."""
    case = Case(seed)
    (goal, halves, weight), deep = case.goals(), 5 - case.dim
    element = case.pick(("RT", 2), ("RT", 2), ("RT", 3), ("BDM", 1)) if case.dim == 2 else ("RT", 2)
    higher = replace(case.problem, family=element[0], degree=element[1])
    # The data has no small features, so a coarse search saves time and is only a harder test.
    with warnings.catch_warnings(), patch.dict(FINEST, {2: 1 / 200, 3: 1 / 30}):
        warnings.simplefilter("ignore")
        coarse = case.domain(2, comm)
        found = [brackets(case.problem, coarse, goal, 2)]
        alone = case.domain(4 if case.dim == 2 else 2, MPI.COMM_SELF)
        found.append(brackets(higher, alone, goal, 2 * deep - 2))
        if halves:
            sums = weight * sum(brackets(higher, coarse, half, deep)[-1:] for half in halves)
            found.append(sums + np.spacing(np.abs(sums)) * [-1, 1])
    lower, upper = np.vstack(found).T
    assert lower.max() <= upper.min(), (seed, goal, found)
    return (upper - lower).min() / (upper - lower).max()


def check_inside(seed, comm=MPI.COMM_WORLD):
    """The same for the flow between the halves, a ball, and points in a half that is made plain."""
    case = Case(seed)
    given, unit = case.problem, np.full(case.dim, 0.25)
    only_right = {
        name: {"right": data.get("right", data.get("left"))}
        for name in ("source", "reaction")
        if isinstance(data := getattr(given, name), Mapping)
    }
    matrix = case.pick(np.eye(case.dim), np.eye(case.dim), np.eye(case.dim) + 3)
    problem = replace(
        given,
        permeability={**given.permeability, "left": case.k * case.number(True) * matrix},
        body_force=None if callable(given.body_force) else given.body_force,
        point_sources=[(at, rate, radius / 100) for at, rate, radius in given.point_sources],
        sheets={  # the section runs along two of the arms
            tag: amfem.Sheet(sheet.resistance) if tag in ("arm south", "arm north") else sheet
            for tag, sheet in (given.sheets or {}).items()
        },
        **only_right,
    )
    points = case.origin + case.size * [unit, case.rng.uniform(0.05, 0.45, case.dim)]
    goals = [FlowRate("middle", np.eye(case.dim)[0]), *map(PotentialAt, points)]
    goals.append(PotentialAt(case.origin + 2 * case.size * unit, case.size[-1] / 3))
    found = []
    with warnings.catch_warnings(), patch.dict(FINEST, {2: 1 / 200, 3: 1 / 30}):
        warnings.simplefilter("ignore")
        for degree, n, ranks in ((1, 4, comm), (2, 2, MPI.COMM_SELF)):
            domain = case.domain(n, ranks).tag_facets(
                middle=lambda x: abs(case.unit(x)[0] - 0.5) < 1e-6
            )
            options = {
                "goal": goals,
                "max_dofs": 3_000 * degree,
                "max_levels": 16,
                "verbose": False,
            }
            for level in amfem.levels(replace(problem, degree=degree), domain, **options):
                found.append([(bracket.lower, bracket.upper) for bracket in level.goals])
    lower, upper = np.transpose(found)
    assert (lower.max(axis=1) <= upper.min(axis=1)).all(), (seed, goals, found)
    return ((upper - lower).min(axis=1) / (upper - lower).max(axis=1)).max()


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            print(seed, f"{check(seed):.1e} {check_inside(seed):.1e}", flush=True)
        except Exception as error:
            print(seed, "FAILED", repr(error), flush=True)
