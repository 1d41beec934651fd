"""One step of Alexander's diagonally implicit Runge–Kutta method: L-stable, and of third order.

With m the content, stage i solves

    (m_i − m − Δt Σ_{j<i} a_ij k_j) / (γ Δt) + div σ_i + c u_i = f(t + c_i Δt),

whose first term is its rate k_i. That is a steady problem with the reaction S/(γ Δt), the same for
all stages. The last stage is the new solution, so flux and potential satisfy all conditions at the
new time. No stage needs a flux at the old time, so the data may jump there and S may be zero.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.core.parallel import total
from dolfinx_amfem.problems.poisson.load import Discrete
from dolfinx_amfem.problems.poisson.solvers.operator import Operator

from .account import rates_of
from .level import Instant, Level

_GAMMA = 0.435866521508459  # a root of 6γ³ − 18γ² + 9γ − 1
_B = (-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA)
# Each stage has its c_i, and its a_ij below the diagonal.
_STAGES = ((_GAMMA, ()), ((1 + _GAMMA) / 2, ((1 - _GAMMA) / 2,)), (1.0, _B[:2]))
# The weights _B less those of a method of second order: a second difference of the rates.
_ERROR = _GAMMA * np.array([1, -2, 1])
# Those stages cannot tell when the data changed before the first of them. So changing data gets a
# further stage at the old time, and the second difference over the times 0, γ and 1 is added.
_PROBE = (0.0, (-_GAMMA,))
_PROBED_ERROR = np.append(_ERROR, 0) + 0.2 * np.array([-1, 0, _GAMMA, 1 - _GAMMA]) / (1 - _GAMMA)


class Step(NamedTuple):
    """A step that has been tried.

    Attributes:
        instant: The problem at its end.
        operator: That of its last stage.
        solution: The solution at its end, with the load of `instant`.
        content: The content of that.
        rate: Its rate of change.
        error: The estimated error that the step adds to the potential, as rows.
        gains: What it adds to the `Account`.
        is_steady: Whether the data was the same throughout.
    """

    dt: float
    instant: Instant
    operator: Operator
    solution: Discrete
    content: np.ndarray
    rate: np.ndarray
    error: np.ndarray
    gains: np.ndarray
    is_steady: bool


def take_step(level: Level, content: np.ndarray, dt: float, time: Callable[[float], float]) -> Step:
    """Advance a `content` on a `level` by `dt`. `time` gives that of a share of it. Collective."""
    storage, speed = level.storage, 1 / (_GAMMA * dt)
    rates: list[np.ndarray] = []

    def solve(instant: Instant, row: tuple[float, ...]) -> tuple[Discrete, np.ndarray]:
        known = content + dt * sum(a * rate for a, rate in zip(row, rates, strict=False))
        load = replace(instant.load, source=instant.load.source + storage.as_source(speed * known))
        found = level.operator(instant, speed).solve(load)._replace(load=instant.load)
        rates.append(speed * (storage.content(found.potential) - known))
        return found, rates_of(instant.system, found)

    start, gains, digests = level.at(time(_PROBE[0])), np.zeros(1), set()
    for weight, (share, row) in zip(_B, _STAGES, strict=True):
        instant = level.at(time(share))
        solution, flows = solve(instant, row)
        gains = gains + dt * weight * flows
        digests.add((instant.left, instant.right))
    is_steady = digests == {(start.left, start.right)}
    if not is_steady:
        solve(start, _PROBE[1])
    # Solving for the difference damps its stiff parts as the method damps their error.
    difference = np.tensordot(_ERROR if is_steady else _PROBED_ERROR, rates, 1) / _GAMMA
    operator = level.operator(instant if is_steady else start, speed)
    error = operator.solve(operator.system.load(source=storage.as_source(difference))).potential
    new, gains = storage.content(solution.potential), total(level.mesh.comm, gains)
    return Step(dt, instant, operator, solution, new, rates[2], error, gains, is_steady)
