"""Time to accuracy and peak memory against DOLFINx by hand and NGSolve, and on two ranks.

    python compare.py NGSOLVE_PYTHON [REPEATS]

Each figure is the best of the repeats, for the peers as for us.
"""

import sys

from processes import CASES, header, row, run

ngsolve, repeats = sys.argv[1], int((sys.argv[2:] or [1])[0])
programs = {
    "ours": ("ours.py", {}),
    "two ranks": ("ours.py", {"ranks": 2}),
    "by hand": ("dolfinx_by_hand.py", {}),
    "NGSolve": ("ngsolve_hybrid.py", {"python": ngsolve}),
}
header(
    *("Case", "η", "Ours (s)", "By hand (s)", "NGSolve (s)", "Speed-up", "Target"),
    *("Whole `adapt` (s)", "Ours (MB)", "By hand (MB)", "Two ranks"),
)
for name, arguments, target in CASES:
    runs = {
        label: [run(script, *arguments, **options) for _ in range(repeats)]
        for label, (script, options) in programs.items()
    }
    eta = arguments[-1]
    times = {label: min(one.time_to(eta) for one in some) for label, some in runs.items()}
    row(
        *(name, eta, times["ours"], times["by hand"], times["NGSolve"]),
        *(min(times["by hand"], times["NGSolve"]) / times["ours"], target),
        min(one.rows[-1]["seconds"] for one in runs["ours"]),
        *(min(one.megabytes for one in runs[label]) for label in ("ours", "by hand")),
        times["ours"] / times["two ranks"],
    )
