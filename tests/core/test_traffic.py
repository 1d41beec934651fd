"""The messages of a rank, as the ranks grow in number."""

import json

import pytest
from support import ROOT, run_python

pytestmark = [pytest.mark.serial, pytest.mark.slow]


def test_the_traffic_of_a_rank_does_not_grow_with_their_number():
    few, many = (
        json.loads(run_python(ROOT / "benchmarks" / "traffic.py", 2, 8000, ranks=ranks))
        for ranks in (4, 8)
    )
    for name in ("Our messages", "Our kB", "PETSc messages"):
        assert 0 < many[name] < 1.3 * few[name], (few, many)
    # Multigrid moves its coarse levels to fewer ranks. A rank that takes one over hears from the
    # ranks that give it up, besides its two neighbours, and gets their rows of the matrix.
    assert (few["Partners"], many["Partners"]) == (3, 5)
    assert 0 < many["PETSc kB"] < 1.5 * few["PETSc kB"], (few, many)
