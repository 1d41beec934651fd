import demo_by_hand
import demo_channel
import demo_fichera
import demo_kellogg
import demo_l_shape
import demo_mesh_file
import demo_spe10
import demo_theory
import pytest
from support import ROOT, eta_rate, kellogg_error, run_python, shared_file

import dolfinx_amfem as amfem


def test_channel(folder):
    result = demo_channel.main(folder)
    assert result.converged
    lower, upper = amfem.flow_rate_bounds(result.solution, "outlet")
    assert 0.17849 < lower < upper < 0.17851
    assert {"channel_mesh.png", "channel_convergence.png"} < {
        path.name for path in folder.iterdir()
    }


def test_l_shape(folder):
    runs = demo_l_shape.main(folder)
    assert eta_rate(runs["adaptive"], 10_000) == pytest.approx(1, abs=0.05)
    assert eta_rate(runs["uniform"], 10_000) == pytest.approx(1 / 3, abs=0.01)
    assert runs["uniform"].estimate.eta > 20 * runs["adaptive"].estimate.eta


def test_fichera(folder):
    result = demo_fichera.main(folder)
    assert result.converged
    assert eta_rate(result, 10_000) == pytest.approx(1 / 3, abs=0.04)


def test_kellogg(folder):
    result, example = demo_kellogg.main(folder), amfem.gallery.kellogg()
    assert 0.01 < kellogg_error(example, result.solution) / example.energy**0.5 <= 0.02


def test_mesh_file(folder):
    path = ROOT / "tests" / "fixtures" / "strip_4.1.msh"
    data = ["--dirichlet", "entrée ouest=5", "2=0", "--permeability", "clay=0.25"]
    rates = demo_mesh_file.main([str(path), *data, "--output", str(folder)])
    assert rates == pytest.approx({"entrée ouest": -1, 2: 1})


def test_by_hand():
    lower, upper = demo_by_hand.main()
    assert 0.2138 < lower < 0.214075802687 < upper < 0.2143


def test_spe10_without_its_file(folder):
    native, lower, upper = demo_spe10.main(None, 220_000, folder)
    assert 1.02 * native < lower < upper < 1.05 * lower


@pytest.mark.serial
def test_spe10_with_its_file(folder):
    native, lower, upper = demo_spe10.main(
        shared_file("spe10_layers_84_85_permx.txt"), output=folder
    )
    assert native == pytest.approx(43.44125185)
    assert 1.1 * native < lower < 49.96
    assert 48.48 < upper < 1.06 * lower


def test_theory(folder, monkeypatch):
    monkeypatch.setattr(demo_theory, "CASES", demo_theory.CASES[:1])  # test_theory.py runs them all
    runs = demo_theory.main(folder)
    rates = [demo_theory.rate(run) for run in runs.values()]
    assert rates == pytest.approx([1, 1, 0.5], abs=0.1)


@pytest.mark.serial
def test_demos_run_as_scripts_under_mpiexec(folder):
    output = run_python(ROOT / "demos" / "demo_mesh_file.py", ranks=2, cwd=folder)
    assert output.count("level") == 1
    assert (folder / "output" / "channel.pvd").exists()
