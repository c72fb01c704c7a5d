"""Writing a file whole or not at all."""

import bz2
import gzip
import lzma
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

from decomp.io.text import FileError

COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def require_writable(path: Path) -> None:
    """Refuse a path that cannot be written, before the work whose result it is to hold."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise FileError(path, None, "cannot be written: it is a folder")
    if not target.parent.is_dir():
        raise FileError(path, None, f"cannot be written: there is no folder {path.parent}")
    if path.exists() and not os.access(path, os.W_OK):
        raise FileError(path, None, "cannot be written: permission denied")
    if not _is_stream(path):
        with _named_errors(path):
            trial = _draft_of(target)
            trial.touch(exist_ok=False)
            trial.unlink()


@contextmanager
def atomic_write(path: str | os.PathLike[str], binary: bool = False) -> Iterator[IO[Any]]:
    """Open a draft beside `path`, which takes its place if the block ends without an exception."""
    path = Path(path)
    options: dict[str, Any] = {"mode": "wb"} if binary else {"mode": "w", "encoding": "utf-8", "newline": ""}
    with _named_errors(path):
        if _is_stream(path):
            with open(path, **options) as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = _draft_of(target)
        try:
            with open(draft, **options) as stream:
                yield stream
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def compressed_write(path: Path) -> Iterator[IO[bytes]]:
    """As `atomic_write`, with the compression that the name's extension asks for, if any."""
    compressor = COMPRESSORS.get(path.suffix.lower())
    with atomic_write(path, binary=True) as raw, compressor(raw, "wb") if compressor else nullcontext(raw) as stream:
        yield stream


def _is_stream(path: Path) -> bool:
    """A pipe or a device must be written to, not replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _draft_of(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.part")


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(path, None, f"cannot be written: {(error.strerror or str(error)).lower()}") from None
