import json
import shutil
from dataclasses import replace

import pytest
from checkpointed import run, set_up
from support import COMM, ROOT, run_python

import dolfinx_amfem as amfem
from dolfinx_amfem.io.checkpoint import Checkpoint


def contents(folder):
    COMM.barrier()
    found = {path.name: path.read_bytes() for path in folder.iterdir()}
    COMM.barrier()
    return found


def assert_same_run(result):
    expected = run(None, max_levels=len(result.history)).history
    assert [(r.level, r.dofs, r.marked) for r in result.history] == [
        (r.level, r.dofs, r.marked) for r in expected
    ]
    assert [r.eta for r in result.history] == pytest.approx([r.eta for r in expected])


@pytest.fixture
def stored(folder):
    """A copy of the checkpoint that two ranks wrote in format version 1."""
    if COMM.rank == 0:
        shutil.copytree(ROOT / "tests" / "fixtures" / "checkpoint_v1", folder, dirs_exist_ok=True)
    COMM.barrier()
    return folder


def test_version_1_opens_on_any_number_of_ranks(stored):
    seconds = json.loads(contents(stored)["checkpoint.json"])["history"][1]["seconds"]
    result = run(stored, max_levels=6)
    assert result.history[1].seconds == seconds
    assert_same_run(result)
    assert len(contents(stored)) == 1 + COMM.size


def test_a_finished_run_is_not_repeated(folder):
    first, again = (run(folder, tol=0.3) for _ in range(2))
    assert again.converged
    assert again.history[:-1] == first.history[:-1]


@pytest.mark.serial
@pytest.mark.parametrize(("ranks", "kill_at", "whole_levels"), [(1, 2, 0), (2, 7, 3), (3, 8, 3)])
def test_a_killed_run_goes_on(folder, capsys, ranks, kill_at, whole_levels):
    with pytest.raises(AssertionError):
        run_python(ROOT / "tests" / "checkpointed.py", folder, 6, kill_at, ranks=ranks)
    if whole_levels:
        assert len(json.loads(contents(folder)["checkpoint.json"])["history"]) == whole_levels
    assert_same_run(run(folder, max_levels=6))
    assert len([name for name in contents(folder) if "npz" in name]) == 1


def edit_manifest(old, new):
    def edit(folder):
        path = folder / "checkpoint.json"
        path.write_text(path.read_text().replace(old, new, 1))

    return edit


def last_part(folder):
    return max(folder.glob("*.npz"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: last_part(folder).unlink(), "damaged"),
        (
            lambda folder: last_part(folder).write_bytes(last_part(folder).read_bytes()[:-9]),
            "damaged",
        ),
        (lambda folder: (folder / "checkpoint.json").unlink(), "damaged"),
        (lambda folder: (folder / "checkpoint.json").write_text("[1"), "damaged"),
        (edit_manifest('"level": 0', '"level": 5'), "damaged"),
        (edit_manifest('"version": 1', '"version": 99'), "newer release"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left(stored, damage, message):
    if COMM.rank == 0:
        damage(stored)
    before = contents(stored)
    with pytest.raises(ValueError, match=message):
        run(stored, max_levels=5)
    assert contents(stored) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"degree": 2}, "element"),
        ({"source": 1.0}, "source"),
        ({"permeability": {"clay": 0.1001, ...: 1}}, "permeability"),
        ({"dirichlet": {"left": 0, "right": 1}}, "dirichlet data"),
        ({"neumann": 1e-9}, "neumann data"),
        (None, "initial mesh"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_left(stored, change, message):
    problem, domain = set_up(3 if change else 4)
    before = contents(stored)
    with pytest.raises(ValueError, match=f"another problem.*{message}"):
        run(stored, replace(problem, **change or {}), domain, max_levels=5)
    assert contents(stored) == before


@pytest.mark.parametrize(
    ("more", "less", "message"),
    [
        ({"reaction": [1.0, 1.0]}, None, "differs in its reaction"),
        ({}, "source", "differs in its source"),
        ({"element": [1.0, 1.0, 1.0]}, None, "differs in its element"),
        ({"kind": "Other"}, "source", "another kind of problem"),
    ],
)
def test_a_key_on_one_side_only_is_a_difference(stored, more, less, message):
    fingerprint = json.loads(contents(stored)["checkpoint.json"])["problem"]
    fingerprint.pop(less, None)
    with pytest.raises(ValueError, match=message):
        Checkpoint(stored, set_up()[1], fingerprint | more).resume()


def test_a_run_with_the_refinement_of_dolfinx_goes_on(folder):
    example = amfem.gallery.annulus()
    options = {"refinement": "dolfinx", "checkpoint": folder}
    first = amfem.adapt(example.problem, example.domain, max_levels=3, **options)
    second = amfem.adapt(example.problem, example.domain, max_levels=5, **options)
    assert second.history[:2] == first.history[:2]
    assert second.history[2].eta == pytest.approx(first.history[2].eta)
    assert second.history[4].eta < 0.7 * first.history[2].eta


def test_an_unwritable_checkpoint_does_not_cost_the_result(stored):
    with pytest.warns(RuntimeWarning, match="cannot be written"):
        result = run(stored / "checkpoint.json" / "below a file", max_levels=3)
    assert_same_run(result)
