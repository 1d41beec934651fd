"""The code in the manual runs, and what the manual and the Docker files point to exists."""

import re
import shutil

import pytest
from support import COMM, ROOT

import dolfinx_amfem as amfem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_the_page_runs_and_links_to_what_exists(page, folder, monkeypatch):
    """The blocks of a page run in turn, in one namespace, beside a copy of the demos."""
    if COMM.rank == 0:
        shutil.copytree(ROOT / "demos", folder / "demos")
    COMM.barrier()
    monkeypatch.chdir(folder)
    text, namespace = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for target in re.findall(r"\bmake ([a-z-]+)(?:`|\s*$|\s+#)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.serial
def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (?:dolfinx_amfem\.)?(\w+)", text, re.MULTILINE)
    assert set(amfem.__all__) <= set(listed)


@pytest.mark.serial
def test_the_index_lists_every_demo_and_page():
    text = (ROOT / "docs" / "index.md").read_text("utf-8")
    demos = {path.stem for path in (ROOT / "demos").glob("demo_*.py")}
    assert set(re.findall(r"\]\(\.\./demos/(\w+)\.py\) ?[|,]", text)) == demos
    pages = {page.stem for page in PAGES[1:]} - {"index"} | {f"demos/{name}" for name in demos}
    assert pages <= set(text.splitlines())  # the lines of the toctrees


def test_the_dockerfile_copies_what_exists():
    for line in re.findall(
        r"^COPY (.*)", (ROOT / "docker" / "Dockerfile").read_text(), re.MULTILINE
    ):
        assert all((ROOT / source).exists() for source in line.split()[:-1])
