"""Folders, the cache and downloads. The server is this file's own, on loopback."""

import hashlib
import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from ase import Atoms
from systems import MOLECULES, PSEUDOS, silicon, silicon_carbide, upf_files
from upf_versions import text_of

import ksafbb
from ksafbb.cli import main
from ksafbb.core.convert import structure_of
from ksafbb.core.options import Physics
from ksafbb.planewave.physics.settings import resolve
from ksafbb.pseudo import store

SILICON = text_of("si_nc").encode()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KSAFBB_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def server(monkeypatch):
    """A stand-in for PseudoDojo with one element. What it sends can be changed, and it lists what it was asked."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.asked.append(self.path)
            self.send_response(httpd.status)
            self.send_header("Content-Length", str(len(SILICON)))
            self.end_headers()
            self.wfile.write(httpd.body)

        def log_message(self, *_):
            pass

    httpd = HTTPServer(("127.0.0.1", 0), Handler)
    httpd.asked, httpd.status, httpd.body = [], 200, SILICON
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("KSAFBB_DOJO_URL", f"http://127.0.0.1:{httpd.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(
        store, "dojo_registry", lambda table: {"Si": {"ecut": 6.0, "sha256": hashlib.sha256(SILICON).hexdigest()}}
    )
    yield httpd
    httpd.shutdown()
    httpd.server_close()


def test_dojo_is_fetched_once_and_supplies_the_defaults(server, cache):
    first, second = (ksafbb.solve(silicon(), pseudo="dojo") for _ in range(2))
    assert (first.ecut, first.xc, second.e_tot) == (6, "pbe", first.e_tot) and server.asked == ["/Si/Si_std.upf"]
    (cache / "dojo" / "Si.upf").write_bytes(SILICON[:1000])
    assert ksafbb.solve(silicon(), pseudo="dojo").e_tot == first.e_tot and len(server.asked) == 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"status": 404}, "HTTP status 404"),
        ({"body": SILICON[::-1]}, "wrong checksum"),
        ({"body": SILICON[:999]}, "cannot fetch|checksum"),
    ],
)
def test_a_failed_download_leaves_nothing(fault, cause, server, cache):
    vars(server).update(fault)
    with pytest.raises(ValueError, match=cause) as caught:
        ksafbb.solve(silicon(), pseudo="dojo")
    assert "Si_std.upf" in str(caught.value) and not [path for path in cache.rglob("*") if path.is_file()]


def test_fetching_ahead_and_installing_dojo_from_a_folder(server, cache, tmp_path, capsys):
    assert main(["pseudo", "fetch", "dojo", "si"]) == main(["pseudo"]) == 0 and "1 of 1" in capsys.readouterr().out
    assert main(["pseudo", "fetch", "U"]) == 2
    folder = (cache / "dojo").rename(tmp_path / "copied")
    assert main(["pseudo", "install", "dojo", str(folder)]) == 0
    assert main(["run", str(MOLECULES / "si2.xyz"), "--pseudo", "dojo", "--ecut", "4"]) == 0 and len(server.asked) == 1
    (folder / "Si.upf").write_bytes(SILICON + b" ")
    assert main(["pseudo", "install", "dojo", str(folder)]) == 2 and "wrong checksum" in capsys.readouterr().err


@pytest.fixture
def sssp_like(tmp_path):
    (folder := tmp_path / "SSSP_x").mkdir()
    for file, name in (("si_pbe_v1.F.UPF", "si_nc"), ("C.pbe-paw.upf", "c_paw"), ("Si.other.upf", "si_so")):
        (folder / file).write_text(text_of(name))
    cutoffs = {
        "Si": {"filename": "si_pbe_v1.F.UPF", "cutoff_wfc": 12, "cutoff_rho": 48, "md5": ""},
        "C": {"filename": "C.pbe-paw.upf", "cutoff_wfc": 10, "cutoff_rho": 140},
    }
    (folder / "SSSP_x.json").write_text(json.dumps(cutoffs))
    (folder / "notes.json").write_text("[1, 2]")
    return folder


def test_a_folder_supplies_files_and_cutoffs_and_can_be_installed(sssp_like, capsys):
    mf = ksafbb.solve(silicon_carbide(), pseudo=sssp_like)
    assert (mf.ecut, mf.ecut_density, mf.pseudopotentials["Si"]) == (6, 70, "si_pbe_v1.F.UPF")
    assert main(["pseudo", "install", "mine", str(sssp_like)]) == main(["pseudo", "list"]) == 0
    assert "C Si" in capsys.readouterr().out and main(["pseudo", "install", "mine", str(sssp_like)]) == 2
    assert ksafbb.solve(silicon_carbide(), pseudo="mine").e_tot == pytest.approx(mf.e_tot, abs=1e-10)


def without_hints(folder):
    (folder / "SSSP_x.json").unlink()
    (folder / "Si.other.upf").unlink()
    (folder / "C.pbe-paw.upf").write_text(text_of("c_paw").replace("wfc_cutoff", "other"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda folder: (folder / "SSSP_x.json").unlink(), "several files for Si"),
        (lambda folder: (folder / "C.pbe-paw.upf").unlink(), "lacks that file"),
        (lambda folder: (folder / "SSSP_x.json").write_text("{"), "cannot read the cutoffs"),
        (lambda folder: (folder / "mine.json").write_text('{"Si": {"cutoff_wfc": 9,}}'), "cutoffs in .*mine.json"),
        (lambda folder: (folder / "SSSP_x.json").write_text('{"Si": {"cutoff_wfc": "x"}}'), "cutoffs for Si"),
        (without_hints, "no hint for Si, C"),
        (lambda folder: folder.rename(folder.with_name("gone")), "no such file or folder"),
    ],
)
def test_a_folder_that_will_not_do(change, cause, sssp_like):
    change(sssp_like)
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon_carbide(), pseudo=sssp_like)


def test_a_damaged_folder_is_not_installed(sssp_like, cache, capsys):
    (sssp_like / "Si.other.upf").write_text("<UPF>")
    assert main(["pseudo", "install", "mine", str(sssp_like)]) == 2 and not list(cache.glob("*"))
    assert "Si.other.upf" in capsys.readouterr().err


@pytest.mark.parametrize(("table", "xc"), [("dojo", "pbe"), ("dojo-fr", "pbe"), ("dojo-pbesol", "pbesol")])
def test_the_registry_is_the_published_tables(table, xc, tables):
    folder = tables / "pseudos" / table.replace("-", "_")
    hints = json.loads((folder / "hints.json").read_text())
    assert ksafbb.pseudo_tables(table, folder=folder)[table] == list(hints)
    assert all(store.dojo_registry(table)[symbol]["ecut"] == hint["normal"] for symbol, hint in hints.items())
    settings = resolve(structure_of(silicon()), Physics(pseudo=table))
    assert (settings.xc, settings.ecut) == (xc, hints["Si"]["normal"])


def test_each_table_has_its_own_files_and_mirror(server, monkeypatch):
    monkeypatch.setenv("KSAFBB_DOJO_FR_URL", f"http://127.0.0.1:{server.server_port}/fr")
    assert main(["pseudo", "fetch", "dojo-fr"]) == 0 and server.asked == ["/fr/Si/Si_std.upf"]
    assert ksafbb.pseudo_tables() == {"dojo": [], "dojo-fr": ["Si"], "dojo-pbesol": []}


def test_a_table_installed_under_a_name_that_is_now_published_keeps_it(cache):
    shutil.copytree(PSEUDOS.with_name("cache_0.1.0") / "mine", cache / "dojo-fr")
    assert resolve(structure_of(pair("H2")), Physics(pseudo="dojo-fr")).files["H"].name == "H.us.upf.gz"
    with pytest.raises(ValueError, match="'dojo-fr' is installed in"):
        ksafbb.pseudo_tables("dojo-fr")


def pair(symbols):
    return Atoms(symbols, [[0, 0, 0], [0, 0, 0.75]], cell=[1.6, 1.6, 1.8], pbc=True)


def test_without_ecut_the_header_gives_both_cutoffs(tmp_path):
    """pw.x 7.5 gives these, in rydberg. With a stated ecutwfc it ignores the header."""
    job = tmp_path / "job.in"
    text = (
        f"&control\npseudo_dir='{PSEUDOS}'\n/\n&system\nibrav=1, celldm(1)=3.5, nat=2, ntyp=1\n/\n"
        "ATOMIC_SPECIES\nH 1 h_paw.upf.gz\nATOMIC_POSITIONS bohr\nH 0 0 0\nH 0 0 1.4\nK_POINTS gamma\n"
    )
    job.write_text(text)
    mf = ksafbb.solve(job)
    assert (2 * mf.ecut, 2 * mf.ecut_density) == pytest.approx((39.5189, 177.4300), abs=1e-4)
    assert 2 * mf.e_tot == pytest.approx(-3.43225567, abs=1e-5)
    assert ksafbb.solve(job, ecut=20.5).ecut_density == 4 * 20.5


@pytest.mark.filterwarnings("ignore:not converged")
def test_a_header_serves_other_files_with_a_warning_but_no_gth_table():
    with pytest.warns(UserWarning, match="files of Si suggest no cutoff"):
        mf = ksafbb.solve(pair("SiC"), pseudo=upf_files(Si="si_nc", C="c_paw"), max_cycle=1)
    assert 2 * mf.ecut == pytest.approx(36.8963, abs=1e-4)
    with pytest.raises(ValueError, match=r"no hint for Si \("):
        ksafbb.solve(pair("SiC"), pseudo=upf_files(C="c_paw"))


def test_a_table_that_release_0_1_installed_still_opens(monkeypatch):
    """`ksafbb pseudo install` of 0.1.0 stored this folder."""
    monkeypatch.setenv("KSAFBB_CACHE", str(PSEUDOS.with_name("cache_0.1.0")))
    assert store.installed() == ["mine"]
    mf = ksafbb.solve(pair("H2"), pseudo="mine")
    assert (mf.ecut, mf.ecut_density, mf.pseudopotentials["H"]) == (10, 60, "H.us.upf.gz")
    assert mf.e_tot == pytest.approx(-1.887375196, abs=1e-7)
