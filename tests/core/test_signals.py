"""Ctrl-C at any moment of a run."""

import pytest
from support import run_python

INTERRUPTED = """
import signal
import numpy as np
import dolfinx_amfem as amfem

example = amfem.gallery.l_shape()
def run():
    return amfem.adapt(example.problem, example.domain, max_levels=3, verbose=False).estimate.eta

expected, count = run(), 0
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in np.random.default_rng(0).uniform(1e-4, 2e-2, 200):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay, 1.0)  # Python drops one in a finaliser
        while True:
            run()
    except KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, 0)
        count += 1
assert run() == expected
print(count)
"""


@pytest.mark.serial
@pytest.mark.slow
def test_ctrl_c_arrives_as_itself_and_spoils_nothing():
    assert int(run_python("-c", INTERRUPTED)) == 200
