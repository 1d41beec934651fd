"""Small files that would grow without bound are refused, and well-packed meshes are not."""

import gzip
import lzma
import tracemalloc
import zlib

import numpy as np
import pytest
from support import ROOT, num_cells, run_python

import dolfinx_amfem as amfem
from dolfinx_amfem.io.readers import limits

pytestmark = pytest.mark.serial
TRIANGLE = "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3,ELSET=S0\n1,1,2,3\n"


@pytest.fixture
def low_limit(monkeypatch):
    """1 MiB in place of 256, so that little has to be packed and unpacked."""
    monkeypatch.setattr(limits, "_FREE_BYTES", 2**20)


def check_refused(path, content, message):
    """With little memory, which shows that the refusal came first."""
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            amfem.read_domain(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_gzip(tmp_path, low_limit):
    check_refused(tmp_path / "a.msh.gz", gzip.compress(bytes(2**22)) * 64, "unpacks to more than")
    mesh = (ROOT / "tests" / "fixtures" / "strip_4.1.msh").read_bytes()
    rows = b"".join(b"%d 0 0\n" % i for i in range(200_000))
    (tmp_path / "b.msh.gz").write_bytes(gzip.compress(mesh + b"$Data\n" + rows + b"$EndData\n", 1))
    assert num_cells(amfem.read_domain(tmp_path / "b.msh.gz")) > 0


@pytest.mark.parametrize(("name", "pack"), [("ZLib", zlib.compress), ("LZMA", lzma.compress)])
def test_vtu(tmp_path, name, pack):
    block, count = pack(bytes(2**20)), 1000
    head = (
        f'<VTKFile type="UnstructuredGrid" compressor="vtk{name}DataCompressor"><UnstructuredGrid>'
        '<Piece NumberOfPoints="3" NumberOfCells="1"><Cells><DataArray Name="connectivity" '
        'type="Int32" format="appended" offset="0"/></Cells></Piece></UnstructuredGrid>'
        '<AppendedData encoding="raw">_'
    )
    for declared, message in ((2**20, "unpacks to more than"), (12, "size it declares")):
        header = np.array([count, declared, 0, *[len(block)] * count], "<u4").tobytes()
        check_refused(tmp_path / "a.vtu", head.encode() + header + block * count, message)


def test_a_list_of_pieces_that_lists_itself(tmp_path):
    text = '<VTKFile type="PUnstructuredGrid"><Piece Source="a.pvtu"/></VTKFile>'
    check_refused(tmp_path / "a.pvtu", text, "list of pieces itself")


def xdmf(item):
    return (
        '<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
        f'<Geometry Type="XY"><DataItem {item}</DataItem></Geometry></Grid></Domain></Xdmf>'
    )


def test_hdf5(tmp_path):
    code = (
        "import h5py, sys\nwith h5py.File(sys.argv[1], 'w') as file:\n"
        "  x = file.create_dataset('ENS_MAA/a/NOE/COO', (10**9, 2), 'f8', compression='gzip')\n"
        "  x[:3] = [[0, 0], [1, 0], [0, 1]]"
    )
    run_python("-c", code, tmp_path / "a.med")
    check_refused(tmp_path / "a.med", None, "unpacks to more than 2[56]")
    item = 'Format="HDF">a.med:/ENS_MAA/a/NOE/COO'
    check_refused(tmp_path / "a.xdmf", xdmf(item), "unpacks to more than")
    (tmp_path / "a.xdmf").write_text(xdmf(item + "|0 0:1 1:3 2:1000000000 2"))
    assert num_cells(amfem.read_domain(tmp_path / "a.xdmf")) == 1


def test_sizes_that_are_only_declared(tmp_path):
    item = 'Format="Binary" Dimensions="10000000000 2">a.xdmf'
    check_refused(tmp_path / "a.xdmf", xdmf(item), "shorter than declared")
    check_refused(tmp_path / "a.xdmf", xdmf('Compression="Zlib" ' + item), "packed by Zlib")
    check_refused(tmp_path / "a.off", "OFF\n900000000 1 0\n0 0 0\n", "unpacks to more than")


def test_xml_entities(tmp_path):
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(10))
    text = f'<!DOCTYPE Xdmf [<!ENTITY e0 "0 0 0 0 ">{entities}]><Xdmf>&e10;</Xdmf>'
    (tmp_path / "a.xdmf").write_text(text)
    with pytest.raises(ValueError, match="amplification"):
        amfem.read_domain(tmp_path / "a.xdmf")


@pytest.mark.parametrize("kind", ["ELSET", "NSET"])
@pytest.mark.parametrize("lines", ["1,999999999,1\n", "1,9000000\n" * 99, "1," + "9" * 30], ids=len)
def test_generated_sets(tmp_path, kind, lines):
    check_refused(tmp_path / "a.inp", f"{TRIANGLE}*{kind},{kind}=A,GENERATE\n{lines}", "GENERATE")


def test_sets_of_sets(tmp_path):
    doubling = "".join(f"*ELSET,ELSET=S{i + 1}\nS{i},S{i}\n" for i in range(60))
    (tmp_path / "a.inp").write_text(TRIANGLE + doubling)
    assert len(amfem.read_domain(tmp_path / "a.inp").cell_names) == 61
    repeats = "*ELSET,ELSET=A,GENERATE\n1,1000000\n*ELSET,ELSET=B\n" + "A\n" * 1000
    check_refused(tmp_path / "a.inp", TRIANGLE + repeats, "sets are too large")


def test_includes_and_instances(tmp_path, low_limit, monkeypatch):
    monkeypatch.setattr(limits, "_INCLUDES", 500)
    for i in range(15):
        (tmp_path / f"{i}.inp").write_text(f"*INCLUDE,INPUT={i + 1}.inp\n" * 4)
    (tmp_path / "15.inp").write_text("**\n")
    check_refused(tmp_path / "0.inp", None, "more often than the limit")
    part = f"*PART,NAME=P\n{TRIANGLE}*HEADING\n{'-' * 10**5}\n*END PART\n"
    copies = "".join(f"*INSTANCE,NAME=I{i},PART=P\n*END INSTANCE\n" for i in range(400))
    check_refused(tmp_path / "a.inp", part + copies, "unpacks to more than")
