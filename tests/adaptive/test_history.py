"""The history of a run as a table."""

import csv
from xml.etree import ElementTree

import pytest
from support import COMM

import dolfinx_amfem as amfem


@pytest.fixture(scope="module", params=["l_shape", "fichera"])
def result(request):
    example = getattr(amfem.gallery, request.param)()
    return amfem.adapt(example.problem, example.domain, max_levels=3)


def test_history_as_csv_text_and_html(folder, result):
    result.history.to_csv(folder / "history.csv")
    COMM.barrier()
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert [(int(row["dofs"]), float(row["eta"])) for row in rows] == [
        (r.dofs, r.eta) for r in result.history
    ]
    assert len(repr(result).splitlines()) == 5
    assert f"{result.solution.dofs:,} unknowns" in repr(result)
    assert (
        len(ElementTree.fromstring(f"<div>{result._repr_html_()}</div>").findall("table/tr")) == 4
    )
