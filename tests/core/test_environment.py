"""The import of the package without a DOLFINx that fits."""

import pytest
from support import run_python


@pytest.mark.serial
@pytest.mark.parametrize(
    ("sabotage", "message"),
    [
        ("sys.modules['dolfinx'] = None", "cannot be imported"),
        ("import dolfinx; dolfinx.__version__ = '0.10.0'", "0.10.0 is not supported"),
        ("import dolfinx, petsc4py; petsc4py.PETSc.ScalarType = complex", "complex128"),
    ],
)
def test_the_import_says_what_to_do(sabotage, message):
    code = f"import sys, mpi4py.MPI; {sabotage}\n"
    code += "try:\n import dolfinx_amfem\nexcept ImportError as error:\n print(error)"
    output = run_python("-c", code)
    assert message in output
    assert "[wheels]" in output
