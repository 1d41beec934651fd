"""The policies' table in docs/performance.md: the cost of a run without each, over that with all.

    python policies.py [POLICY ...]

Where η lands decides whether a further level is needed, so each figure is a geometric mean over
several tolerances. The runs with and without the policy take turns, in case the machine drifts.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
from probes import adapt, named
from processes import header, row

from dolfinx_amfem import FlowRate, Result
from dolfinx_amfem.adaptive import policies
from dolfinx_amfem.adaptive.policies import Policy

SIZES = np.geomspace(1.5e5, 6e5, 5)  # the tolerances are the η at so many unknowns
# The case and its degree; with a third entry, its flow rate is the goal.
CASES = {
    Policy.INEXACT_LEVELS: [("fichera", 1), ("strip", 2), ("thin_aquifer", 2, "goal")],
    Policy.AIMED_STEP: [("fichera", 1), ("strip", 2), ("thin_aquifer", 1)],
    Policy.LONG_FINISH: [("fichera", 1), ("fichera", 2)],
    Policy.BOLD_STEPS: [("strip", 3), ("cube", 2, "goal")],
    Policy.LEAPS: [("l_shape", 1), ("l_shape", 3), ("holes", 1)],
    Policy.DIVES: [("l_shape", 3), ("kellogg", 2), ("strip", 3)],
    Policy.EDGE_CHOICE: [("fichera", 1), ("fichera", 2), ("thin_aquifer", 1)],
    Policy.STRETCH: [("cube", 2, "goal")],
}


def costs(run: Callable[..., Result], tol: float, enabled: Policy) -> tuple[float, int, int]:
    """The process time, the cells of all levels, and the unknowns of the last."""
    started = time.process_time()
    with patch.object(policies, "ENABLED", enabled):
        history = run(tol=tol).history
    return time.process_time() - started, sum(r.cells for r in history), history[-1].dofs


def ratios(policy: Policy, run: Callable[..., Result]) -> np.ndarray:
    history = run(max_dofs=SIZES[-1]).history
    dofs, etas = np.log([(record.dofs, record.eta) for record in history]).T
    tolerances = np.exp(np.interp(np.log(SIZES), dofs, etas))
    logs = np.log([[costs(run, t, on) for on in (~policy, ~Policy(0))] for t in tolerances])
    return np.exp((logs[:, 0] - logs[:, 1]).mean(axis=0))


header("Without", "Case", "Time", "Cells of all levels", "Unknowns of the last")
for policy in [Policy[name] for name in sys.argv[1:]] or Policy:
    for name, degree, *has_goal in CASES[policy]:
        goal = FlowRate("outlet") if has_goal else None
        found = ratios(policy, partial(adapt, *named(name, degree), goal=goal))
        label = f"`{name}`, RT{degree}" + ", flow rate" * len(has_goal)
        row(f"`{policy.name}`", label, *(f"{ratio:.2f}" for ratio in found))
