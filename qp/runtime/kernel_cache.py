"""Compiled kernels on disk, in the place of Numba's own cache.

A kernel holds the code of its callees and the constants of other files, which Numba's cache does not notice. So a
folder here is named after all the source of both packages, and making it removes the folders of other versions:

    __pycache__/kernels-PYTHON-VERSION/module.kernel.OWN_SOURCE.SIGNATURE_AND_PROCESSOR

Each kernel is one file, which appears whole or not at all, so any number of processes may share a cache. Whatever
goes wrong with it costs only the time to compile.
"""

import hashlib
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[2]
_PREFIX = f"kernels-{sys.implementation.cache_tag}-"


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def _version() -> str:
    """Stands for all that kernels are made from. A developer can fix it, so that an edit recompiles only its file."""
    fixed = os.environ.get("BLOCKDECOMP_CACHE_KEY")
    files = [] if fixed else sorted(path for package in ("qp", "decomp") for path in (_ROOT / package).rglob("*.py"))
    return _digest([f"{numba.__version__} {fixed or ''}".encode(), *map(_content, files)])


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:  # such as an editor's lock, which is a link to nowhere
        return b""


_FOLDER = _PREFIX + _version()


class KernelCache(caching.NullCache):
    """The cache of one kernel, with the two calls that a Numba dispatcher makes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._kernel = f"{source.stem}.{function.__name__}."
        self._stem = self._kernel + _own_digest(source)
        ours = source.is_relative_to(_ROOT) and source.is_file()
        self._folders = _folders(source.parent) if ours else []

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name(signature, context.codegen())
        for folder in self._folders:
            with suppress(Exception):  # the file is missing, forbidden or damaged
                check, _, stored = (folder / name).read_bytes().partition(b" ")
                if check.decode() == _digest([stored]):
                    rtsys.initialize(context)  # all that loaded code needs; readying the compiler takes much longer
                    return compiler.CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        name, stored = self._name(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        for folder in self._folders:
            with suppress(OSError):
                self._remove_stale(folder)
                _write(folder / name, _digest([stored]).encode() + b" " + stored)
                return

    def _name(self, signature: Any, codegen: Any) -> str:
        target = signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK
        return f"{self._stem}.{_digest([repr(target).encode()])}"

    def _remove_stale(self, folder: Path) -> None:
        if not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            for other in set(folder.parent.glob(f"{_PREFIX}*")) - {folder}:
                shutil.rmtree(other, ignore_errors=True)
            for path in folder.parent.glob("*.nb[ci]"):  # Numba's own cache, which an earlier release has left
                path.unlink(missing_ok=True)
        for path in folder.glob(f"{self._kernel}*"):
            if not path.name.startswith(self._stem):
                path.unlink(missing_ok=True)


@cache
def _own_digest(source: Path) -> str:
    return _digest([_content(source)])


@cache
def _folders(package: Path) -> list[Path]:
    """Where the kernels of a package's files are sought. They are written to the first place that takes them."""
    within = Path("blockdecomp", _digest([os.fsencode(_ROOT)]), ".".join(package.relative_to(_ROOT).parts), _FOLDER)
    if numba.config.CACHE_DIR:
        return [numba.config.CACHE_DIR / within]
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return [package / "__pycache__" / _FOLDER, *([users / within] if os.path.isabs(users) else [])]


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
