"""A Sphinx extension that makes a page of each source file that the manual links to.

Sphinx would offer such a file as a download.
"""

import re
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parents[1]
PAGES = DOCS / "sources"
LANGUAGES = {".py": "python", ".c": "c", ".h": "c", ".cff": "yaml", ".json": "json"}
LINK = re.compile(rf"\]\(\.\./(?!demos/demo_)([\w/]+(?:{'|'.join(map(re.escape, LANGUAGES))}))\)")


def write_pages(app: Sphinx) -> None:
    """Make a page for each linked file, and remove the others."""
    names = {name for page in DOCS.glob("*.md") for name in LINK.findall(page.read_text("utf-8"))}
    for page in PAGES.rglob("*.md"):
        page.unlink()
    for name in names:
        (page := PAGES / f"{name}.md").parent.mkdir(parents=True, exist_ok=True)
        code = f"```{{literalinclude}} /../{name}\n:language: {LANGUAGES[Path(name).suffix]}\n```"
        head = f"---\norphan: true\nnosearch: true\n---\n\n# {Path(name).name}"
        page.write_text(f"{head}\n\nThis is `{name}`.\n\n{code}\n", "utf-8")


def link_to_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """Point the manual's links at those pages."""
    if "/" not in name:
        source[0] = LINK.sub(r"](sources/\1.md)", source[0])


def setup(app: Sphinx) -> dict[str, Any]:
    """Register the two steps."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)
    return {"parallel_read_safe": True}
