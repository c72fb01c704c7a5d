"""`fetch` against a server on this machine."""

import bz2
import csv
import gzip
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import decomp
from experiments import fetch
from experiments.framework import public_case
from tests.support import DATA, cases, needs_data

FLOW = b"""NAME flow
ROWS
 N cost
 E a1
 E a2
 E b1
 E b2
 E shared
COLUMNS
 x cost 1 a1 1
 x a2 -1 shared 1
 y cost 2 b1 1
 y b2 -1 shared 1
 slack shared 1
RHS
 rhs a1 1 a2 -1
 rhs b1 1 b2 -1
 rhs shared 3
ENDATA
"""
DEC = b"PRESOLVED\n0\nNBLOCKS\n2\nBLOCK 1\na1\na2\nBLOCK 2\nb1\nb2\nMASTERCONSS\nshared\n"
CASES = {
    "plain": [("plain.mps", "o/r@1:a#b.mps", "copy", FLOW)],
    "packed": [("packed.mps.gz", "o/r@1:p.mps", "gzip", FLOW)],
    "repacked": [("repacked.mps.gz", "o/r@1:r.mps.bz2", "bunzip2+gzip", FLOW)],
    "flow": [("flow/f.mps", "o/r@1:d/f.mps.bz2", "bunzip2", FLOW), ("flow/f.dec", "-", "derive", DEC)],
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path)
        if body is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        cut = self.path in self.server.cut_once and not self.server.cut_once.remove(self.path)
        self.wfile.write(body[:20] if cut else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("DECOMP_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.asked, http.cut_once, http.files = [], set(), {}
        http.url = f"http://127.0.0.1:{http.server_port}"
        http.fetch = lambda *arguments: fetch.main([*arguments, "--base-url", http.url])
        thread = threading.Thread(target=http.serve_forever, args=(0.01,))
        thread.start()
        yield http
        http.shutdown()
        thread.join()


@pytest.fixture
def folder(server, tmp_path, monkeypatch):
    """Where a toy set arrives."""
    monkeypatch.setattr(fetch, "MANIFEST", tmp_path)
    with open(tmp_path / "toy.csv", "w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["name", "status", "optimum", "files", "source", "transform", "bytes", "sha256"])
        for name, files in CASES.items():
            words = [(*file[:3], str(len(file[3])), hashlib.sha256(file[3]).hexdigest()) for file in files]
            writer.writerow([name, "optimal", 3, *map(" ".join, zip(*words, strict=True))])
    server.files = dict.fromkeys(["/o/r/1/a%23b.mps", "/o/r/1/p.mps"], FLOW)
    server.files |= dict.fromkeys(["/o/r/1/r.mps.bz2", "/o/r/1/d/f.mps.bz2"], bz2.compress(FLOW))
    return tmp_path / "data" / "toy"


def listed(folder):
    return [row["name"] for row in fetch.read_index(folder / "index.csv")]


def test_every_transform_gives_a_folder_that_the_experiments_read(server, folder):
    assert server.fetch() == 0
    assert gzip.decompress((folder / "repacked.mps.gz").read_bytes()) == FLOW
    assert all(public_case("toy", name).read().problem.shape == (5, 3) for name in CASES)
    assert decomp.read(folder / "flow").row_block.tolist() == [1, 1, 2, 2, 0]


def test_a_second_run_fetches_only_what_is_missing_or_damaged(server, folder):
    assert server.fetch("--only", "plain", "packed") == 0
    assert listed(folder) == ["plain", "packed"]
    (folder / "packed.mps.gz").write_bytes(gzip.compress(FLOW)[:-9])
    server.asked.clear()
    assert server.fetch() == 0
    assert server.asked == ["/o/r/1/p.mps", "/o/r/1/r.mps.bz2", "/o/r/1/d/f.mps.bz2"]
    assert listed(folder) == list(CASES)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (bz2.compress(FLOW.replace(b"3", b"4")), "wrong checksum for repacked.mps.gz"),
        (bz2.compress(FLOW * 1000), "wrong checksum"),
        (b"<html>Sign in</html>", "not a whole bzip2 file"),
        (None, "answered 404"),
    ],
)
def test_a_bad_source_is_named_and_not_saved_and_the_rest_arrives(server, folder, capsys, body, message):
    server.files["/o/r/1/r.mps.bz2"] = body
    assert server.fetch() == 1
    assert message in capsys.readouterr().err
    assert listed(folder) == ["plain", "packed", "flow"]
    assert {path.name for path in folder.iterdir()} == {"plain.mps", "packed.mps.gz", "flow", "index.csv"}


def test_a_download_that_breaks_off_is_tried_again(server, folder):
    server.cut_once.add("/o/r/1/p.mps")
    assert server.fetch() == 0
    assert server.asked.count("/o/r/1/p.mps") == 2


def test_a_server_that_hangs_up_ends_the_command(server, folder, monkeypatch, capsys):
    monkeypatch.setattr(Handler, "do_GET", lambda handler: None)
    assert server.fetch() == 1
    assert capsys.readouterr().err.count("cannot reach") == 1


def test_ctrl_c_keeps_an_index_of_the_finished_cases(server, folder, monkeypatch):
    def interrupt(stream):
        raise KeyboardInterrupt

    monkeypatch.setattr(bz2, "open", interrupt)
    assert server.fetch() == 130
    assert listed(folder) == ["plain", "packed"]


@pytest.mark.parametrize("arguments", [["nothing"], ["--only", "nothing"]])
def test_unknown_names_are_refused(server, folder, capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        server.fetch(*arguments)
    assert "'nothing'" in capsys.readouterr().err and not server.asked


def test_the_default_folder_is_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("DECOMP_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert fetch.data_folder() == tmp_path / "blockdecomp"


@needs_data
@pytest.mark.parametrize("manifest", sorted(fetch.MANIFEST.glob("*.csv")), ids=lambda path: path.stem)
def test_the_manifest_pins_the_data(manifest):
    index = cases(manifest.stem)
    for row in fetch.read_index(manifest):
        assert all(row[column] == index[row["name"]][column] for column in ("files", "status", "optimum"))
        assert all(fetch.is_intact(DATA / manifest.stem, pin) for pin in fetch.pins(row))


@needs_data
@pytest.mark.parametrize("name", ["ken-07", "pds-02"])
def test_a_real_dec_file_is_derived_again(server, tmp_path, name):
    model, _ = fetch.pins(next(row for row in fetch.read_index(fetch.MANIFEST / "dec.csv") if row["name"] == name))
    server.files[model.url("")] = bz2.compress((DATA / "dec" / model.file).read_bytes(), 1)
    assert server.fetch("dec", "--only", name) == 0
    assert (public_case("dec", name).read().row_block == decomp.read(DATA / "dec" / name).row_block).all()
