"""Checkpoints and files of runs in time."""

import subprocess
import sys
from itertools import islice
from xml.etree import ElementTree

import numpy as np
import pytest
from in_time import heated_plate, imbalance
from support import COMM, ROOT, run_python

import dolfinx_amfem as amfem

LINE = np.column_stack([np.linspace(0, 1, 21), np.full(21, 0.43)])


def series(path):
    entries = list(ElementTree.parse(path).iter("DataSet"))
    assert all((path.parent / entry.get("file")).exists() for entry in entries)
    return [float(entry.get("timestep")) for entry in entries]


def assert_is_the_whole_run(result):
    *_, whole = heated_plate()
    assert result.time == 0.3 and result.index == 3 and imbalance(result) < 1e-8
    expected = whole.solution.potential_at(LINE)
    assert np.abs(result.solution.potential_at(LINE) - expected).max() < 1e-2 * np.ptp(expected)
    assert result.cumulative_flow("xmin") == pytest.approx(whole.cumulative_flow("xmin"), abs=2e-3)
    assert result.supplied == pytest.approx(2.5 * 0.298, rel=1e-10)


def test_a_run_goes_on_from_its_last_result_and_so_does_its_series(folder):
    amfem.write(folder / "plate.pvd", islice(heated_plate(checkpoint=folder / "saved"), 3))
    results = list(heated_plate(checkpoint=folder / "saved"))
    assert [result.time for result in results] == [0.05, 0.3]
    assert_is_the_whole_run(results[-1])
    amfem.write(folder / "plate.pvd", results)
    assert series(folder / "plate.pvd") == [0.002, 0.01, 0.05, 0.3]
    assert series(folder / "plate_facets.pvd") == [0.002, 0.01, 0.05, 0.3]
    assert series(amfem.write(folder / "last.pvd", results[-1])) == [0.3]
    longer = heated_plate([0, 0.002, 0.3, 0.4], checkpoint=folder / "saved")
    assert [result.time for result in longer] == [0.3, 0.4]


def test_the_checkpoint_of_another_run_is_refused(folder):
    list(heated_plate([0, 0.002, 0.01], checkpoint=folder))
    for change, message in [
        ({"initial": 299.0}, "its initial"),
        ({"storage": 2.0}, "its storage"),
        ({"heat": 6.0}, "at t = .* differs in its source"),
        ({"times": [-1, 1]}, "its first time"),
        ({"times": [0, 0.001]}, "beyond all times"),
    ]:
        with pytest.raises(ValueError, match=message):
            heated_plate(checkpoint=folder, **change)


@pytest.mark.slow
@pytest.mark.serial
def test_a_killed_run_goes_on_with_other_ranks(folder):
    script = ROOT / "tests" / "in_time.py"
    assert subprocess.run([sys.executable, script, folder, "3"], timeout=200).returncode == -9
    assert series(folder / "plate.pvd") == [0.002, 0.01]
    run_python(script, folder, ranks=3)
    assert series(folder / "plate.pvd") == [0.002, 0.01, 0.05, 0.3]
    (result,) = heated_plate(checkpoint=folder / "saved")
    assert_is_the_whole_run(result)


def test_values_are_drawn_against_time(folder):
    values = {"wall": (0, 0.5), "heat": lambda result: result.supplied}
    ax = amfem.plot.over_time(heated_plate([0, 0.002, 0.01]), values, folder / "a.png", log=True)
    if COMM.rank == 0:
        wall, heat = (line.get_xydata() for line in ax.lines)
        assert np.allclose(wall, [[0.002, 301], [0.01, 301]], rtol=1e-4)
        assert np.allclose(heat[:, 1], [0, 0.02]) and (folder / "a.png").exists()
    with pytest.raises(ValueError, match="only once"):
        amfem.plot.over_time([], (0, 0))
