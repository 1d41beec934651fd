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
    assert many["Partners"] <= 5  # two neighbours, and those that hand it a coarse level
    for name in ("Our messages", "Our kB", "PETSc messages", "PETSc kB"):
        assert 0 < many[name] < 1.5 * few[name], (few, many)
