"""The one place where a file becomes text, and the errors and warnings that point into it."""

import bz2
import codecs
import gzip
import lzma
import math
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from decomp.io.limits import DEFAULT_LIMITS, Limits, how_to_raise
from qp.arrays import Floats
from qp.runtime.memory import format_bytes, require_memory

RELAXED = "integer variables are relaxed to continuous ones; integers=True (--integers) keeps them"

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {  # UTF-32 first, as its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_OTHER_BLANK = re.compile("[\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]")
_CHUNK = 2**24
_PARSING_FACTOR = 7  # bytes of memory per byte of a typical model file; the parsers refine this as they go
_BYTES_PER_LINE = 64  # a Python string and its place in a list


class FileError(ValueError):
    """A file cannot be read or written. The message starts with its name and, if one is at fault, the line."""

    def __init__(self, path: Path | str, line: int | None, message: str) -> None:
        super().__init__(path, line, message)
        self.path, self.line, self.message = path, line, message

    def __str__(self) -> str:
        return _located(self.path, self.line, self.message)


class FileWarning(UserWarning):
    """A file was read, but not quite as it may have been meant."""


class BadRecord(Exception):
    """A fault in the line being parsed. The loop over the lines turns it into a `FileError`."""


def warn(path: Path, line: int | None, message: str) -> None:
    warnings.warn(_located(path, line, message), FileWarning, stacklevel=2)


def quote(token: str) -> str:
    """A token as messages show it: with control characters escaped, and cut if it is very long."""
    return repr(token if len(token) <= 80 else token[:77] + "...")


def number(token: str) -> float:
    """A number, which may be infinite or have a Fortran `D` exponent."""
    try:
        value = float(token)
    except ValueError:
        try:
            value = float(plain_number(token))
        except ValueError:
            value = math.nan
    if value != value or "_" in token:
        hint = "; write it with a decimal point and no separators" if "," in token else ""
        raise BadRecord(f"expected a number, found {quote(token)}{hint}")
    return value


def finite_number(token: str) -> float:
    try:
        value = float(token)
    except ValueError:
        value = number(token)
    if value - value or "_" in token:
        raise BadRecord(f"expected a finite number, found {quote(token)}")
    return value


def plain_number(token: str) -> str:
    """A number in the spelling that Python reads."""
    return token.lower().replace("d", "e").replace("\N{MINUS SIGN}", "-")


def numbers(tokens: list[str], fortran: bool = True) -> Floats:
    """The values of many tokens, with NaN for each that is no number, or has a `D` exponent without `fortran`."""
    if "_" not in "".join(tokens):
        with suppress(ValueError):
            return np.fromiter(map(float, tokens), float, len(tokens))
    values = np.full(len(tokens), np.nan)
    for k, token in enumerate(tokens):
        if fortran or "d" not in token.lower():
            with suppress(BadRecord):
                values[k] = number(token)
    return values


def require_room(path: Path, needed: float) -> None:
    """Refuse a file whose reading needs that many more bytes than are free."""
    require_memory(needed, f"reading {path}", "use a machine with more memory")


def read_text(path: Path, limits: Limits = DEFAULT_LIMITS) -> bytes:
    """A text file in UTF-8 with plain blanks and line feeds, whatever its compression, encoding and line ends."""
    text = _read_bytes(path, limits)
    if not text.isascii() or 0 in text[:4]:
        composed = unicodedata.normalize("NFC", _decode(path, text))  # or names that look alike could differ
        text = _OTHER_BLANK.sub(" ", composed.replace("\ufeff", "")).encode()
    text = text.rstrip(b"\x1a\x00")  # the end mark of DOS, and padding
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (position := text.find(0)) >= 0:
        raise FileError(path, text.count(b"\n", 0, position) + 1, "this is not a text file: it holds a zero byte")
    if not text or text.isspace():
        raise FileError(path, None, "the file is empty")
    _require_short_lines(path, text, limits.max_line_length)
    return text


def read_lines(path: Path, limits: Limits = DEFAULT_LIMITS) -> list[str]:
    return lines_of(path, read_text(path, limits))


def lines_of(path: Path, text: bytes) -> list[str]:
    require_room(path, _BYTES_PER_LINE * text.count(b"\n") + 2 * len(text))
    return text.decode().split("\n")


def _require_short_lines(path: Path, text: bytes, limit: int) -> None:
    """Leap ahead by the limit, and step back to the last line end. Only a line that has none in reach is counted."""
    start = 0
    while len(text) - start > limit:
        end = text.rfind(b"\n", start, start + limit + 1)
        if end < 0:
            end = text.find(b"\n", start) % (len(text) + 1)
            if (length := len(text[start:end].decode())) > limit:
                excess = f"the line has {length:,} characters, and the limit is {limit:,}"
                raise FileError(path, text.count(b"\n", 0, start) + 1, f"{excess}; {how_to_raise('max_line_length')}")
        start = end + 1


def _read_bytes(path: Path, limits: Limits) -> bytes:
    chunks, size = [], 0
    try:
        with open(path, "rb") as raw:
            start = raw.peek(8)
            if start.startswith(b"PK\x03\x04"):
                raise FileError(path, None, "this is a zip archive; unpack it first")
            stream = next((opener(raw) for magic, opener in _OPENERS.items() if start.startswith(magic)), raw)
            while chunk := stream.read(_CHUNK):
                chunks.append(chunk)
                size += len(chunk)
                if size > limits.max_file_size:
                    excess = f"the file holds more than {format_bytes(limits.max_file_size)} of text"
                    raise FileError(path, None, f"{excess}; {how_to_raise('max_file_size')}")
                what = f"reading the first {format_bytes(size)} of {path}"
                require_memory((_PARSING_FACTOR - 1) * size, what, "use a machine with more memory")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is truncated or damaged ({error})"
        raise FileError(path, None, cause) from None
    return b"".join(chunks)


def _decode(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4].count(0) == 2:  # UTF-16 without a mark: every other byte of ASCII text is zero
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise FileError(path, None, f"the {encoding} text is damaged at byte {error.start}") from None
    return _STRAY_BYTE.sub(_as_latin, data.decode("utf-8", "surrogateescape"))


def _as_latin(stray: re.Match[str]) -> str:
    """A byte that is no UTF-8, in Latin-1 as Windows writes it. The rest of the file may still be UTF-8."""
    byte = bytes([ord(stray[0]) & 0xFF])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def _located(path: Path | str, line: int | None, message: str) -> str:
    return f"{path}: {message}" if line is None else f"{path}, line {line}: {message}"
