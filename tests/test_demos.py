"""What `make docs` does not try of the demos: several ranks, other arguments and public data.

That build runs each demo on one rank, and each asserts its own numbers.
"""

import runpy
import sys

import demo_mesh_file
import pytest
from support import COMM, ROOT, run_python, shared_file


@pytest.fixture
def run(folder, monkeypatch):
    """Run a demo as a script in the folder, and return its variables."""

    def run(name, *arguments):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"), run_name="__main__")

    return run


@pytest.mark.skipif(COMM.size == 1, reason="make docs runs them on one rank")
@pytest.mark.parametrize(
    ("name", "picture"),
    [
        ("channel", "channel_flow_net"),
        ("dam", "dam_flow_net"),
        ("thermal_bridge", "bridge_temperature"),
        ("fractures", "fractures_head"),
        ("by_hand", "by_hand"),
    ],
)
def test_on_several_ranks(run, folder, name, picture):
    run(name)
    COMM.barrier()
    assert (folder / "output" / f"{picture}.png").exists()


def test_mesh_file(folder):
    path = ROOT / "tests" / "fixtures" / "strip_4.1.msh"
    data = ["--dirichlet", "entrée ouest=5", "2=0", "--permeability", "clay=0.25"]
    rates = demo_mesh_file.main([str(path), *data, "--output", str(folder)])
    assert rates == pytest.approx({"entrée ouest": -1, 2: 1})


@pytest.mark.serial
def test_spe10_with_its_file(run):
    found = run("spe10", shared_file("spe10_layers_84_85_permx.txt"), "--max-dofs", 250_000)
    assert found["native"] == pytest.approx(43.44125185)
    assert 1.1 * found["native"] < found["lower"] < 49.96
    assert found["upper"] > 48.48


@pytest.mark.serial
def test_demos_run_as_scripts_under_mpiexec(folder):
    output = run_python(ROOT / "demos" / "demo_mesh_file.py", ranks=2, cwd=folder)
    assert output.count("level") == 1
    assert (folder / "output" / "channel.pvd").exists()
