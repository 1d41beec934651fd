"""A term that the package has never heard of reaches all that sums over the terms."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from support import assert_holds, unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MixedPoisson
from dolfinx_amfem.problems.poisson.terms.reaction import Reaction


class Decay(Reaction):
    name = "decay"


@dataclass(frozen=True, eq=False)
class WithDecay(MixedPoisson):
    decay: float = field(default=0.0, metadata={"term": Decay}, kw_only=True)


FIN = {"dirichlet": {"xmin": 1.0}, "neumann": 0.0, "degree": 2}


@pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
def test_solvers_and_bounds(method):
    problem = WithDecay(reaction=1.0, decay=3.0, **FIN)
    assert_holds(problem, unit_grid(2), FlowRate("xmin"), -2 * np.tanh(2), 1e-4, method=method)


def test_the_residual_estimator():
    problems = WithDecay(decay=4.0, **FIN), MixedPoisson(reaction=4.0, **FIN)
    etas = [amfem.estimate(amfem.solve(problem, unit_grid(2))).eta for problem in problems]
    assert np.isclose(*etas)


def test_checkpoints(folder):
    options = {"checkpoint": folder / "run", "verbose": False, "max_levels": 2}
    amfem.adapt(WithDecay(decay=3.0, **FIN), unit_grid(2), **options)
    with pytest.raises(ValueError, match="decay"):
        amfem.adapt(WithDecay(decay=4.0, **FIN), unit_grid(2), **options)
