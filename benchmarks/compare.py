"""Time to accuracy and peak memory against DOLFINx by hand and NGSolve.

    python compare.py NGSOLVE_PYTHON [REPEATS] [textbook | ground]

Each figure is the best of the repeats, for the peers as for us.
"""

import math
import os
import sys
from collections.abc import Callable
from typing import Any

from grounds import GROUNDS
from processes import CASES, header, row, run

# The case, its element, the flow rate, the distance from it to reach, and NGSolve's best solver.
GROUND = [
    ("strip", ("RT", 2), 50.4412712003, 2e-7, "sparsecholesky"),
    ("thin_aquifer", ("RT", 1), 22.94, 0.04, "pardiso"),
    ("spe9", ("RT", 1), 26_000, 450, "pardiso"),
]
COLUMNS = "Ours (s)", "By hand (s)", "NGSolve (s)", "Speed-up", "Ours (MB)", "By hand (MB)"
ngsolve, repeats, parts = sys.argv[1], int((sys.argv[2:] or [1])[0]), sys.argv[3:]


def race(arguments: tuple, solver: str, distance: Callable[[Any], float], goal: float) -> list:
    ours = [run("ours.py", *arguments) for _ in range(repeats)]
    by_hand = [run("dolfinx_by_hand.py", *arguments) for _ in range(repeats)]
    seconds = min(one.rows[0]["seconds"] for one in ours)
    first = min(one.time_to(distance, goal) for one in by_hand)
    patience = first if arguments[0] in GROUNDS else math.inf  # there it may need hours
    other = [
        run("ngsolve_hybrid.py", *arguments, solver, python=ngsolve, patience=patience)
        for _ in range(repeats)
    ]
    second = min(one.time_to(distance, goal) for one in other)
    shown = second if second < math.inf else f"over {other[0].rows[-1]['seconds']:.0f}"
    memory = (min(one.megabytes for one in some) for some in (ours, by_hand))
    return [seconds, first, shown, min(first, second) / seconds, *memory]


if "ground" not in parts:
    header("Case", "η", *COLUMNS)
    for name, arguments in CASES:
        eta, solver = arguments[-1], "sparsecholesky" if arguments[0] == 2 else "jacobi"
        row(name, eta, *race(arguments, solver, lambda level: level["eta"], eta))

if "textbook" not in parts:
    header("Case", "Distance", *COLUMNS)
    for name, element, flow, distance, solver in GROUND:
        if name != "spe9" or "SPE9" in os.environ:
            arguments = name, *element, flow - distance
            times = race(arguments, solver, lambda level, Q=flow: Q - level["flow"], distance)
            row(f"`{name}`, {element[0]}{element[1]}", distance, *times)
