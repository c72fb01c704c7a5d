"""A text as an array of words, each given by its place in the text's vocabulary.

A large model repeats a few names and numbers millions of times. The parsers therefore look at each distinct word once
in Python, and do the rest with whole arrays. One parser then serves files of every size, and nothing is compiled.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decomp.io.text import require_room
from qp.arrays import Ints, Mask

Bytes = NDArray[np.uint8]

_PIECE = 2**20  # bytes of text split at a time, so that the working arrays stay in the processor's cache
_BATCH = 2**12  # words copied at a time, for the same reason
_CHECKED_PIECES = 16  # pieces between two looks at the free memory
_WORD_BYTES, _DISTINCT_BYTES = 60, 160  # the most that an MPS file still needs for each word, and each distinct one
_FEW = 500  # words that a dict compares faster than a round of array operations does
_LOW_BYTES = np.array([2 ** (8 * k) - 1 for k in range(9)], np.uint64)
_MULTIPLIER = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, as in Fibonacci hashing


@dataclass(frozen=True)
class Words:
    """Word k of the text is `vocabulary[ids[k]]`. The last four arrays describe the lines that are not blank.

    `listing` has the distinct words in the order of their first use, each followed by a line feed. `initial` is the
    first byte of each and `length` its number of bytes. `start` is a line's first word, `size` its number of words,
    `number` its number in the file, and `indent` the blanks before its first word.
    """

    listing: str
    initial: Bytes
    length: Ints
    ids: Ints
    start: Ints
    size: Ints
    number: Ints
    indent: Ints

    @cached_property
    def vocabulary(self) -> list[str]:
        return self.listing.split("\n")[:-1]

    def mapped(self, ids: Ints, convert: Callable[[list[str]], Any]) -> NDArray[Any]:
        """A value for each of `ids`. `convert` gets the distinct words among them, and gives a value for each."""
        if 16 * ids.size < len(self.vocabulary):  # a short section must not cost as much as the whole vocabulary
            distinct, places = np.unique(ids, return_inverse=True)
        else:
            used = np.zeros(len(self.vocabulary), bool)
            used[ids] = True
            distinct, places = np.flatnonzero(used), (np.cumsum(used) - 1).take(ids)
        return np.asarray(convert(self.spelled(distinct))).take(places)

    def among(self, keywords: Collection[str]) -> Mask:
        """Which words of the vocabulary are keywords, in any case. Only those of a keyword's shape are looked at."""
        wanted = {keyword.lower() for keyword in keywords}
        shapes = np.zeros((256, 2 + max(map(len, wanted))), bool)
        for keyword in wanted:
            shapes[[ord(keyword[0]), ord(keyword[0].upper())], len(keyword)] = True
        found = shapes[self.initial, np.minimum(self.length, shapes.shape[1] - 1)]
        found[found] = [word.lower() in wanted for word in self.spelled(np.flatnonzero(found))]
        return found

    def starting_with(self, characters: bytes) -> Mask:
        """Which words of the vocabulary start with one of these characters."""
        return (np.bincount(list(characters), minlength=256) > 0).take(self.initial)

    def spelled(self, ids: Ints) -> list[str]:
        return list(map(self.vocabulary.__getitem__, ids.tolist()))


def split_words(path: Path, text: bytes) -> Words:
    """The words of a UTF-8 text between blanks. Each piece gets a vocabulary of its own, and these are then merged."""
    data = np.frombuffer(b"".join((b"\n", text, b"\n", bytes(8))), np.uint8)
    ids, spans, lines = [], [], []
    words = distinct = line = 0
    for k, (begin, end) in enumerate(_pieces(text), 1):
        starts, ends, breaks = _boundaries(data[begin : end + 2])
        first_words = np.searchsorted(starts, breaks)
        sizes = np.diff(first_words)
        filled = np.flatnonzero(sizes)
        heads = first_words[filled]
        lines.append((words + heads, sizes[filled], line + 1 + filled, starts[heads] - breaks[filled] - 1))
        local, firsts = _numbered(data[begin:], starts, ends - starts)
        ids.append(local + distinct)
        spans.append((begin + starts[firsts], begin + ends[firsts]))
        words, distinct, line = words + starts.size, distinct + firsts.size, line + sizes.size
        if k % _CHECKED_PIECES == 0:
            require_room(path, _WORD_BYTES * words)
    starts, ends = np.concatenate(spans, axis=1)
    merged, firsts = _numbered(data, starts, ends - starts) if len(ids) > 1 else (np.arange(distinct),) * 2
    starts, ends = starts[firsts], ends[firsts]
    require_room(path, _WORD_BYTES * words + _DISTINCT_BYTES * firsts.size + 2 * (ends - starts).sum())
    listing = "".join(_listed(data, starts[k : k + _BATCH], ends[k : k + _BATCH]) for k in range(0, ends.size, _BATCH))
    by_line = (np.concatenate(part) for part in zip(*lines, strict=True))
    return Words(listing, data[starts], ends - starts, np.concatenate([merged.take(part) for part in ids]), *by_line)


def words_of_lines(lines: Iterable[tuple[int, list[str]]]) -> Words:
    """The words of lines that are split already, each given as its indent and its words."""
    places: dict[str, int] = defaultdict(count().__next__)
    ids, shapes = array("i"), array("q")
    for indent, words in lines:
        ids.extend(map(places.__getitem__, words))
        shapes.extend((len(words), indent))
    size, indents = np.asarray(shapes).reshape(-1, 2).T
    filled, encoded = np.flatnonzero(size), [word.encode() for word in places]
    initial, length = np.array(encoded, "S1").view(np.uint8), np.array(list(map(len, encoded)), np.int64)
    by_line = (np.cumsum(size) - size)[filled], size[filled], filled + 1, indents[filled]
    return Words("\n".join([*places, ""]), initial, length, np.asarray(ids), *by_line)


def first_places(ids: Ints, size: int) -> Ints:
    """Where each value below `size` first occurs among `ids`. The entry of a value that does not occur is arbitrary."""
    places = np.empty(size, np.int32)
    places[ids[::-1]] = np.arange(ids.size - 1, -1, -1, dtype=np.int32)
    return places


def first_uses(ids: Ints, size: int) -> Ints:
    """The distinct values among `ids`, which lie below `size`, in the order of their first use."""
    return ids[first_places(ids, size).take(ids) == np.arange(ids.size, dtype=np.int32)]


def _pieces(text: bytes) -> Iterator[tuple[int, int]]:
    """The spans of runs of whole lines, without the line end that follows each."""
    begin = 0
    while (end := text.find(b"\n", begin + _PIECE)) >= 0:
        yield begin, end
        begin = end + 1
    yield begin, len(text)


def _boundaries(piece: Bytes) -> tuple[Ints, Ints, Ints]:
    """Where the words start and end, and where the line ends are, in a piece that has a line end on both sides."""
    blank = (piece == ord(" ")) | (piece - np.uint8(ord("\t")) < 5)  # tab, line feed, vertical tab, form feed, return
    edges = np.flatnonzero(blank[1:] != blank[:-1]) + 1
    return edges[::2], edges[1::2], np.flatnonzero(piece == ord("\n"))


def _numbered(data: Bytes, starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Number the distinct words in order of first use. Returns each word's number, and each number's first word."""
    widths = (lengths + 7) >> 3
    original = np.empty(starts.size, np.intp)
    for width in np.flatnonzero(np.bincount(widths)).tolist():
        members = np.flatnonzero(widths == width)
        windows = np.ndarray(data.size - 8 * width + 1, f"V{8 * width}", data, strides=(1,))
        rows = windows[starts[members]].view("<u8").reshape(-1, width)
        rows[:, -1] &= _LOW_BYTES.take(lengths[members] - 8 * (width - 1))
        original[members] = members.take(_first_equal(rows))
    firsts = np.flatnonzero(original == np.arange(original.size))
    number = np.empty(original.size, np.intp)
    number[firsts] = np.arange(firsts.size)
    return number.take(original), firsts


def _first_equal(rows: NDArray[np.uint64], attempt: int = 0) -> Ints:
    """For each row, the first that equals it. Rows that share a hash table's slot with a different one try again."""
    size, width = rows.shape
    if size < _FEW:
        seen: dict[bytes, int] = {}
        return np.array(list(map(seen.setdefault, rows.view(f"V{8 * width}").ravel().tolist(), range(size))))
    bits = size.bit_length() + 1
    multipliers = np.cumprod(np.full(width, _MULTIPLIER * (2 * attempt + 1) % 2**64, np.uint64))
    hashes = rows >> np.uint64(29)
    hashes ^= rows
    hashes = hashes[:, 0] * multipliers if width == 1 else hashes @ multipliers
    slots = (hashes >> np.uint64(64 - bits)).view(np.int64)
    found = first_places(slots, 2**bits).take(slots).astype(np.intp)
    differs = np.zeros(size, bool)
    differs[np.flatnonzero(rows.take(found, axis=0) != rows) // width] = True
    clashes = np.flatnonzero(differs)
    if clashes.size:
        found[clashes] = clashes.take(_first_equal(rows.take(clashes, axis=0), attempt + 1))
    return found


def _listed(data: Bytes, starts: Ints, ends: Ints) -> str:
    """These words of the text, each followed by a line feed."""
    sizes = ends - starts + 1
    stops = np.cumsum(sizes)
    steps = np.ones(stops[-1], np.intp)  # from each byte that is copied to the next
    steps[0], steps[stops[:-1]] = starts[0], starts[1:] - ends[:-1]
    listing = data.take(np.cumsum(steps, out=steps))
    listing[stops - 1] = ord("\n")
    return listing.tobytes().decode()
