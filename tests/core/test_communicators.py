"""The communicator that outlives the meshes."""

import pytest
from support import run_python

PROGRAM = """
import dolfinx_amfem as amfem

def solved():
    problem, domain = amfem.MixedPoisson(1.0), amfem.Domain.from_grid([0, 1, 2], [0, 1])
    return amfem.adapt(problem, domain, max_levels=2, verbose=False)

for make in (lambda: amfem.Domain.from_grid([0, 1], [0, 1]), solved, solved):
    try:
        print(make(), 1 / 0)
    except ZeroDivisionError:
        print("raised")
"""


@pytest.mark.serial
def test_an_error_passes_a_temporary_domain_or_result():
    assert run_python("-c", PROGRAM, timeout=100).split() == ["raised"] * 3
