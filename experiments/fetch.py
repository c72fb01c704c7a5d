"""python -m experiments fetch: download the public test problems from their pinned sources.

manifest/ has a table for each set, with a line per case. Its columns `files`, `source`, `transform`, `bytes` and
`sha256` have one word per file. Sizes and checksums are those of the content, decompressed. The transforms are:

    copy      the source as it is               bunzip2         a .bz2 source, decompressed
    gzip      the source, compressed            bunzip2+gzip    both in turn
    derive    the .dec file of the case's first file, by its flow-conservation rows
"""

import argparse
import bz2
import csv
import gzip
import hashlib
import io
import os
import sys
import warnings
import zlib
from collections.abc import Sequence
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

import decomp
from decomp.io.output import atomic_write
from experiments.flow_blocks import dec_text, flow_blocks

MANIFEST = Path(__file__).with_name("manifest")
GITHUB = "https://raw.githubusercontent.com"
_PINS = ("files", "source", "transform", "bytes", "sha256")
_TIMEOUT = 30  # seconds of silence from the server
_ATTEMPTS = 3
_BZIP2_GROWTH = 1024  # bytes that bzip2 can add to a tiny text


class Pin(NamedTuple):
    """One file of a case. `source` is owner/repo@commit:path."""

    file: str
    source: str
    transform: str
    size: int
    sha256: str

    def url(self, base: str) -> str:
        repository, _, rest = self.source.partition("@")
        commit, _, path = rest.partition(":")
        return f"{base.rstrip('/')}/{repository}/{commit}/{quote(path)}"


class FetchError(Exception):
    """One file cannot be had. The others are still tried."""


def data_folder() -> Path:
    """Where DECOMP_DATA points, or else the user's cache."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("DECOMP_DATA") or Path(cache, "blockdecomp")).expanduser()


def read_index(path: Path) -> list[dict[str, str]]:
    """The lines of a manifest or of an index.csv; none if there is no such file."""
    if not path.is_file():
        return []
    with open(path, newline="", encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


def pins(case: dict[str, str]) -> list[Pin]:
    words = zip(*(case[column].split() for column in _PINS), strict=True)
    return [Pin(file, source, transform, int(size), digest) for file, source, transform, size, digest in words]


def is_intact(folder: Path, pin: Pin) -> bool:
    """Whether the file is there with its pinned content. Comments in a derived file do not count."""
    try:
        content = (folder / pin.file).read_bytes()
        if pin.transform.endswith("gzip"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error):
        return False
    if pin.transform == "derive":
        content = b"".join(line for line in content.splitlines(keepends=True) if not line.startswith(b"\\"))
    return hashlib.sha256(content).hexdigest() == pin.sha256


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if a file is missing at the end, 2 for bad input, 130 on Ctrl-C."""
    manifests = {path.stem: read_index(path) for path in sorted(MANIFEST.glob("*.csv"))}
    options = _parse(argv, manifests)
    root, failures = data_folder(), 0
    try:
        for name in options.sets:
            failures += _fetch_set(root / name, manifests[name], options.only, options.base_url)
    except KeyboardInterrupt:
        _say("Interrupted. Run the command again to go on from here.")
        return 130
    except (OSError, ValueError) as error:
        _say(f"error: {error}\nThe files so far are kept. Run the command again to go on from here.")
        return 1
    if failures:
        _say(f"Cases that failed: {failures}. Run the command again to retry only those.")
    _say(f"The data is in {root}." + ("" if os.environ.get("DECOMP_DATA") else " Set DECOMP_DATA to that folder."))
    return int(failures > 0)


def _parse(argv: Sequence[str] | None, manifests: dict[str, list[dict[str, str]]]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m experiments fetch",
        description=f"Download the public test problems to DECOMP_DATA (now {data_folder()}). Intact files are kept.",
        epilog="The files are their authors' work; each set's index.csv gives the sources and their licences.",
    )
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"default: all of {', '.join(manifests)}")
    parser.add_argument("--only", nargs="+", default=[], metavar="CASE")
    parser.add_argument("--base-url", default=GITHUB, metavar="URL", help="serves URL/owner/repo/commit/path")
    options = parser.parse_args(argv)
    options.sets = options.sets or list(manifests)
    if unknown := set(options.sets) - set(manifests):
        parser.error(f"there is no set {min(unknown)!r}; the sets are {', '.join(manifests)}")
    if unknown := set(options.only) - {case["name"] for name in options.sets for case in manifests[name]}:
        parser.error(f"there is no case {min(unknown)!r} in {', '.join(options.sets)}")
    if urlsplit(options.base_url).scheme not in ("http", "https"):
        parser.error(f"--base-url must start with https:// or http://, not {options.base_url!r}")
    return options


def _fetch_set(folder: Path, cases: list[dict[str, str]], only: list[str], base: str) -> int:
    """Fetch what is missing, and count the cases that failed. However it ends, the index lists the whole cases."""
    whole = {case["name"] for case in cases if all(is_intact(folder, pin) for pin in pins(case))}
    wanted = [case for case in cases if case["name"] not in whole and (not only or case["name"] in only)]
    try:
        for count, case in enumerate(wanted, 1):
            _say(f"[{count}/{len(wanted)}] {folder.name}/{case['name']}")
            try:
                _fetch_case(folder, pins(case), base)
                whole.add(case["name"])
            except FetchError as error:
                _say(f"  failed: {error}")
    finally:
        _write_index(folder / "index.csv", [case for case in cases if case["name"] in whole])
    _say(f"{folder.name}: {len(whole)} of {len(cases)} cases are here")
    return sum(case["name"] not in whole for case in wanted)


def _fetch_case(folder: Path, files: list[Pin], base: str) -> None:
    for pin in files:
        if is_intact(folder, pin):
            continue
        if pin.transform == "derive":
            origin = str(folder / files[0].file)
            with warnings.catch_warnings(action="ignore"):
                model = decomp.read(origin)
            content = dec_text(flow_blocks(model.problem)).encode()
        else:
            origin = pin.url(base)
            content = _content(origin, pin)
        if (found := hashlib.sha256(content).hexdigest()) != pin.sha256:
            raise FetchError(
                f"wrong checksum for {pin.file} from {origin}: expected SHA-256 {pin.sha256} ({pin.size} bytes), "
                f"found {found}. The file was not saved."
            )
        (folder / pin.file).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(folder / pin.file, binary=True) as stream:
            stream.write(gzip.compress(content, 6, mtime=0) if pin.transform.endswith("gzip") else content)


def _content(url: str, pin: Pin) -> bytes:
    """The source, decompressed. Little more than the pinned size is ever read or unpacked."""
    data = _download(url, pin.size + _BZIP2_GROWTH)
    if not pin.transform.startswith("bunzip2"):
        return data
    try:
        with bz2.open(io.BytesIO(data)) as stream:
            return stream.read(pin.size + 1)
    except (OSError, EOFError) as error:
        raise FetchError(f"{url} is not a whole bzip2 file: {error}") from None


def _download(url: str, most: int) -> bytes:
    """A refusal fails one file. A server that stays out of reach ends the command."""
    fault: Exception
    for _ in range(_ATTEMPTS):
        try:
            with urlopen(url, timeout=_TIMEOUT) as response:
                data: bytes = response.read(most)
                if len(data) == most or not response.length:
                    return data
            fault = FetchError(f"the download of {url} broke off")
        except HTTPError as error:
            fault = FetchError(f"{url} answered {error.code} {error.reason}")
            if error.code < 500:
                break
        except (OSError, HTTPException) as error:
            fault = ConnectionError(f"cannot reach {url}: {getattr(error, 'reason', error)}")
    raise fault


def _write_index(path: Path, cases: list[dict[str, str]]) -> None:
    """An index that already lists these cases and optima is left as it is, with any columns of its own."""

    def facts(rows: list[dict[str, str]]) -> list[list[str | None]]:
        return [[row.get(column) for column in ("name", "files", "status", "optimum")] for row in rows]

    if facts(read_index(path)) != facts(cases):
        with atomic_write(path) as stream:
            writer = csv.DictWriter(stream, list(cases[0] if cases else ["name"]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(cases)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
