"""How scripts/check-image chooses its engine and its base, with stand-ins for the engines."""

import os
import subprocess

import pytest
from support import ROOT

pytestmark = pytest.mark.serial


def check(folder, failing):
    """The exit code and the calls, if those that match the shell pattern `failing` fail."""
    for name in ("docker", "podman", "buildah", "mmdebstrap"):
        (folder / name).write_text(
            f'#!/bin/sh\necho "{name} $*" >>"{folder}/calls"\n'
            f'case "{name}_$1" in {failing}) exit 1;; esac\n'
        )
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([ROOT / "scripts" / "check-image"], env=environment, capture_output=True)
    return done.returncode, (folder / "calls").read_text()


@pytest.mark.parametrize(
    ("failing", "engine"), [("none", "docker"), ("docker_*", "podman"), ("*_info", "buildah")]
)
def test_the_first_engine_that_works_is_taken(folder, failing, engine):
    code, calls = check(folder, failing)
    assert code == 0 and f"{engine} run" in calls and "mmdebstrap" not in calls


def test_a_base_that_cannot_be_pulled_is_made(folder):
    code, calls = check(folder, "*_pull")
    assert code == 0 and "mmdebstrap" in calls and "BASE=localhost/dolfinx-amfem-base" in calls


@pytest.mark.parametrize("failing", ["*_build", "*_run"])
def test_a_failure_fails_the_check(folder, failing):
    assert check(folder, failing)[0] == 1
