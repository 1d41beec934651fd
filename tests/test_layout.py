"""Imports point one way and form no circle, and the state of a domain has one door."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

pytestmark = pytest.mark.serial

PACKAGE = ROOT / "dolfinx_amfem"
LAYERS = ["core", "mesh", "fem", "io", "adaptive", "problems"]
HEIGHTS = {name: i for i, name in enumerate(LAYERS)} | dict.fromkeys(["gallery", "plot"], 6)


def nodes():
    """Each node of each module but the top one, which imports from all layers."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        name = path.relative_to(ROOT)
        yield from ((name, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def imported(path, node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), ".".join(path.parent.parts))
        return [f"{module}.{alias.name}" for alias in node.names]
    return []


def test_imports_point_down():
    pairs = {
        (path, name.split(".")[1])
        for path, node in nodes()
        for name in imported(path, node)
        if name.startswith("dolfinx_amfem.")
    }
    assert {layer for _, layer in pairs} >= set(LAYERS)
    upward = [
        f"{path} imports {layer}"
        for path, layer in pairs
        if layer != (own := path.with_suffix("").parts[1]) and HEIGHTS[layer] >= HEIGHTS[own]
    ]
    assert upward == []


def test_few_modules_read_coordinates_by_vertex():
    """The others ask the geometry for corners, or pass `x` to a C loop beside `nodes`."""
    readers, passed = set(), set()
    for path, node in nodes():  # a node comes before its children
        if isinstance(node, ast.Call | ast.Tuple):
            parts = [getattr(child, "value", None) for child in getattr(node, "keywords", [])]
            parts += getattr(node, "elts", [])
            if any(".nodes" in ast.unparse(part) for part in parts):
                passed.update(parts)
        text = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
        if text.endswith(("geometry.x", "simplices.x")) and node not in passed:
            readers.add(path.with_suffix("").as_posix().removeprefix("dolfinx_amfem/"))
    builders = ("mesh/", "io/checkpoint")
    assert {name for name in readers if not name.startswith(builders)} <= {
        "fem/points",  # sorts out far nodes
        "fem/survey",  # scales the nodes
        "io/fingerprint",  # hashes the nodes
        "problems/hodge/topology",  # the box of each body
    }
    assert "mesh/refinement/plaza" in readers


def module_of(name):
    """The file that an imported name comes from."""
    path = ROOT.joinpath(*name.split("."))
    files = (f for p in (path, *path.parents) for f in (p / "__init__.py", p.with_suffix(".py")))
    return next(file for file in files if file.exists()).relative_to(ROOT)


def test_imports_form_no_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = defaultdict(set)
    for path, node in nodes():
        if "poisson" in path.parts:  # its circles are yet to be broken
            continue
        names = [name for name in imported(path, node) if name.startswith("dolfinx_amfem.")]
        graph[path] |= set(map(module_of, names)) - {path}
    assert sum(map(len, graph.values())) > 300
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(map(str, error.args[1])))


def test_only_the_domain_touches_its_state():
    paths = {path for path, node in nodes() if getattr(node, "attr", None) == "_state"}
    assert {path.as_posix() for path in paths} == {"dolfinx_amfem/mesh/domain.py"}
