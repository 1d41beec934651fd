"""A Sphinx extension that runs each demo, and makes a page of it in docs/demos.

A demo that fails, as by one of its assertions, fails the build. One runs again only if it, its
arguments or the package have changed.
"""

import hashlib
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.util import logging

RUNNER = Path(__file__).resolve().with_name("run_demo.py")
ROOT = RUNNER.parents[2]
PAGES = ROOT / "docs" / "demos"

logger = logging.getLogger(__name__)


def run(app: Sphinx, shared: bytes, demo: Path) -> None:
    """Bring the page of a demo up to date, in a process of its own."""
    page, stamp = (PAGES / f"{demo.stem}.{suffix}" for suffix in ("md", "sha256"))
    arguments = app.config.tutorial_arguments.get(demo.stem, [])
    digest = hashlib.sha256(shared + demo.read_bytes() + repr(arguments).encode()).hexdigest()
    if page.exists() and stamp.exists() and stamp.read_text() == digest:
        return
    command, start = [sys.executable, RUNNER, demo, page, *arguments], time.monotonic()
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    with TemporaryDirectory() as folder:
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise ExtensionError(f"{demo.name} failed:\n{done.stdout}{done.stderr}")
    if done.stderr:
        logger.warning("%s wrote to stderr:\n%s", demo.name, done.stderr)
    stamp.write_text(digest)
    logger.info("ran %s in %.0f s", demo.name, time.monotonic() - start)


def run_all(app: Sphinx) -> None:
    """Make a page for each demo, and remove those of demos that are gone."""
    demos = sorted((ROOT / "demos").glob("demo_*.py"))
    PAGES.mkdir(exist_ok=True)
    for page in PAGES.glob("*.md"):
        if page.stem not in {demo.stem for demo in demos}:
            page.unlink()
    sources = [RUNNER, *ROOT.glob("demos/*.msh"), *ROOT.glob("dolfinx_amfem/**/*.[ch]")]
    sources += ROOT.glob("dolfinx_amfem/**/*.py")
    shared = b"".join(path.read_bytes() for path in sorted(sources))
    with ThreadPoolExecutor(app.config.tutorial_workers) as pool:
        list(pool.map(partial(run, app, shared), demos))


def link_to_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """As files, the manual's pages link to a demo's script. On the site they link to its page."""
    source[0] = re.sub(r"\]\(\.\./(demos/demo_\w+)\.py", r"](\1.md", source[0])


def add_pictures(app: Sphinx, name: str, source: list[str]) -> None:
    """Show the tutorials' best pictures on the front page. They exist only once it is built."""
    if name != "index":
        return
    figures = []
    for picture, caption in app.config.tutorial_pictures.items():
        page = f"demos/{Path(picture).parent}.html"
        figures.append(f"```{{figure}} demos/{picture}\n:target: {page}\n\n{caption}\n```")
    gallery = "\n\n".join(["````{container} gallery", *figures, "````"])
    source[0] = source[0].replace("<!-- pictures -->", gallery)


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the options and the steps."""
    app.add_config_value("tutorial_arguments", {}, "")
    app.add_config_value("tutorial_pictures", {}, "env")
    app.add_config_value("tutorial_workers", min(os.cpu_count() or 1, 4), "")
    app.connect("builder-inited", run_all)
    app.connect("source-read", link_to_pages)
    app.connect("source-read", add_pictures)
    return {"parallel_read_safe": True}
