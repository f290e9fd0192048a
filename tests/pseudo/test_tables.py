"""Folders, the cache and downloads. The server is this file's own, on loopback."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from systems import MOLECULES, silicon, silicon_carbide
from upf_versions import text_of

import ksafbb
from ksafbb.cli import main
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
        store, "dojo_registry", lambda: {"Si": {"ecut": 6.0, "sha256": hashlib.sha256(SILICON).hexdigest()}}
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


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda folder: (folder / "SSSP_x.json").unlink(), "several files for Si"),
        (lambda folder: (folder / "C.pbe-paw.upf").unlink(), "lacks that file"),
        (lambda folder: (folder / "SSSP_x.json").write_text("{"), "cannot read the cutoffs"),
        (lambda folder: (folder / "mine.json").write_text('{"Si": {"cutoff_wfc": 9,}}'), "cutoffs in .*mine.json"),
        (lambda folder: (folder / "SSSP_x.json").write_text('{"Si": {"cutoff_wfc": "x"}}'), "cutoffs for Si"),
        (lambda folder: [(folder / name).unlink() for name in ("SSSP_x.json", "Si.other.upf")], "no hint for Si, C"),
        (lambda folder: folder.rename(folder.with_name("gone")), "no such file or folder"),
    ],
)
def test_a_folder_that_will_not_do(change, cause, sssp_like):
    change(sssp_like)
    with pytest.raises(ValueError, match=cause):
        ksafbb.solve(silicon_carbide(), pseudo=sssp_like)


def test_a_damaged_folder_is_not_installed(sssp_like, cache):
    (sssp_like / "Si.other.upf").write_text("<UPF>")
    assert main(["pseudo", "install", str(sssp_like)]) == 2 and not list(cache.glob("*"))


def test_the_registry_is_the_published_tables(tables):
    hints = json.loads((tables / "pseudos" / "dojo" / "hints.json").read_text())
    assert store.install("dojo", tables / "pseudos" / "dojo") == store.fetched() == list(hints)
    assert {symbol: entry["ecut"] for symbol, entry in store.dojo_registry().items()} == {
        s: h["normal"] for s, h in hints.items()
    }
