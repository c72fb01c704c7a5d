"""The tokens of an LP file. Every character outside a comment belongs to one, if only to an invalid one."""

import re
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decomp.io.text import FileError, numbers, quote, require_room
from decomp.io.words import Words, split_words
from qp.arrays import Floats, Ints, Mask, first

# The kinds of token. NOTHING stands before the first token and after the last.
NOTHING, INVALID, NAME, NUMBER, LABEL, COLON, PLUS, MINUS, OPEN, CLOSE, POWER, TIMES, SLASH, ARROW = range(14)
LESS, EQUAL, GREATER = range(14, 17)

_SPELLINGS = {
    **{":": COLON, "+": PLUS, "-": MINUS, "[": OPEN, "]": CLOSE, "^": POWER, "*": TIMES, "/": SLASH, "->": ARROW},
    **dict.fromkeys(("<", "<=", "=<"), LESS),
    **dict.fromkeys((">", ">=", "=>"), GREATER),
    **dict.fromkeys(("=", "=="), EQUAL),
    **dict.fromkeys(("inf", "infinity", "nan"), NUMBER),
}
_TYPOGRAPHIC = {"\N{MINUS SIGN}": "-", "\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="}

# A name has CPLEX's characters, less the uses that look like arithmetic: `(x`, `x/2`, `x,` and `x²` are no names.
# Zimpl puts an index between semicolons.
_MARKS = "!\"#$%&?@'`{}|~"
_LETTER = r"[^\W\d²³¹¼-¾\u2070-\u207f\u2150-\u218f]"
_ROUND = r"\((?:[^\s()<>=:*^+-]++|{})*+\)"
_INDEX = _ROUND.format(_ROUND.format(_ROUND.format("(?!)"))) + r"|\[[^\s\[\]^*]*+\]"  # Gurobi writes x[1,a-b]
_NAME = rf"[{_MARKS}]*+{_LETTER}(?:[0-9A-Za-z_.{_MARKS}\u0300-\u036f]++|{_INDEX}|;\w++;|[,;](?=[\w:])|/?{_LETTER})*+"
_PLAIN_NAME = r"[A-Za-z_][0-9A-Za-z_]*+(?:\([0-9A-Za-z_]*+\)_?)?"
_ODD_LABEL = r"[0-9.][\w.]*+(?=:)"
# A number takes in a Fortran exponent, a decimal comma or a separator, so that it is refused whole.
_NUMBER = r"[0-9]*+\.[0-9]*+[dD][-+][0-9]{2,}|(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?(?:[.,_'][0-9]++)*+"
# The first choice passes over a run of words that are one plain name or label each, as most words are.
_TOKEN = re.compile(rf"(?:{_PLAIN_NAME}:?\n)++|\n|{_NAME}|{_ODD_LABEL}|{_NUMBER}|[<>=]=|=[<>]|->|.")
_WHOLE_NAME = re.compile(_NAME)
_COMMENT = re.compile(rb"\\.*")
_TOKEN_BYTES = 70  # the most memory that each token still needs
_CUTTING_FACTOR = 24  # the most bytes that cutting a text into strings takes, for each of its characters


@dataclass(frozen=True)
class Tokens:
    """A run of tokens, of which token k is spelled `spellings[text[k]]`.

    Signs and colons are no tokens of their own: `sign` is the product of the signs before a token, or 0 if there are
    none, and a colon makes a LABEL of what precedes it. `opens` tells whether a token, with its sign, opens its line.
    """

    path: Path
    lexicon: Words  # of the distinct tokens
    magnitudes: Floats  # by spelling
    kind: NDArray[np.int8]
    text: Ints
    sign: NDArray[np.int8]
    line: Ints
    opens: Mask
    indented: Mask

    @property
    def spellings(self) -> list[str]:
        return self.lexicon.vocabulary

    def __len__(self) -> int:
        return self.kind.size

    def __getitem__(self, chosen: Any) -> "Tokens":
        arrays = self.kind, self.text, self.sign, self.line, self.opens, self.indented
        return Tokens(self.path, self.lexicon, self.magnitudes, *(array[chosen] for array in arrays))

    def spelling(self, k: int) -> str:
        return self.spellings[self.text[k]]

    def values(self, chosen: Any) -> Floats:
        """The signed values of some tokens. All but numbers count as 1."""
        return self.magnitudes.take(self.text[chosen]) * (self.sign[chosen] | 1)

    def error(self, k: int, template: str) -> FileError:
        """A fault at token k, whose spelling goes into the template."""
        return FileError(self.path, int(self.line[k]), template.format(quote(self.spelling(k))))

    def refuse(self, *faults: tuple[Mask, str]) -> None:
        """Raise the fault of the first token that has one. Each is given as the tokens that have it and its message."""
        found = [(k, template) for faulty, template in faults if (k := first(faulty)) is not None]
        if found:
            raise self.error(*min(found, key=lambda fault: fault[0]))

    def other_kinds(self, allowed: tuple[int, ...], place: str) -> tuple[Mask, str]:
        """The fault of the tokens that cannot occur in a place, worded for the first of them."""
        other = ~self.among(*allowed)
        k = first(other)
        if k is not None and self.kind[k] == INVALID:
            return other, _invalid(self.spelling(k))
        return other, "the label " * bool(k is not None and self.kind[k] == LABEL) + f"{{}} has no meaning in {place}"

    def among(self, *kinds: int) -> Mask:
        return reduce(np.logical_or, (self.kind == kind for kind in kinds))


def before(values: NDArray[Any], edge: int = 0) -> NDArray[Any]:
    """For each token, the value of the one before it."""
    return np.concatenate([np.full(1, edge, values.dtype), values])[:-1]


def after(values: NDArray[Any], edge: int = 0) -> NDArray[Any]:
    return np.concatenate([values, np.full(1, edge, values.dtype)])[1:]


def tokenise(path: Path, text: bytes) -> Tokens:
    """Each distinct word is cut into tokens once, and the file's tokens are then gathered from those of its words."""
    words = split_words(path, _COMMENT.sub(b"", text))
    if not words.ids.size:
        raise FileError(path, None, "the file holds only comments")
    cut = _cut_words(path, words)
    sizes = cut.size.take(words.ids)
    stops = np.cumsum(sizes)
    require_room(path, _TOKEN_BYTES * stops[-1])
    starts = stops - sizes
    texts = cut.ids.take(np.repeat(cut.start.take(words.ids) - starts, sizes) + np.arange(stops[-1]))
    kinds, magnitudes = _meanings(cut)
    heads = starts.take(words.start)
    opens, indented = np.zeros((2, texts.size), bool)
    opens[heads], indented[heads] = True, words.indent > 0
    lines = np.repeat(words.number.astype(np.int32), np.diff(heads, append=texts.size))
    unsigned = np.zeros(texts.size, np.int8)
    return _folded(Tokens(path, cut, magnitudes, kinds.take(texts), texts, unsigned, lines, opens, indented))


def _cut_words(path: Path, words: Words) -> Words:
    """The tokens of each word, as the words of a line."""
    text = words.listing
    for typographic, plain in _TYPOGRAPHIC.items():
        text = text.replace(typographic, plain)
    require_room(path, _CUTTING_FACTOR * len(text))
    return split_words(path, " ".join(_TOKEN.findall(text)).encode().replace(b":\n", b" :\n"))


def _meanings(cut: Words) -> tuple[NDArray[np.int8], Floats]:
    """The kind and the magnitude of each spelling. Most are names, which the first character shows."""
    spellings = cut.vocabulary
    kinds = np.where(cut.starting_with(b"0123456789."), NUMBER, NAME).astype(np.int8)
    doubtful = (cut.length == 1) | (cut.initial > 127) | cut.among(_SPELLINGS)
    for k in np.flatnonzero(doubtful & (kinds == NAME)).tolist():
        kinds[k] = _SPELLINGS.get(spellings[k].lower(), NAME if _WHOLE_NAME.fullmatch(spellings[k]) else INVALID)
    magnitudes, numeric = np.ones(len(spellings)), np.flatnonzero(kinds == NUMBER)
    magnitudes[numeric] = numbers(cut.spelled(numeric), fortran=False)
    kinds[np.isnan(magnitudes)] = INVALID
    return kinds, magnitudes


def _folded(tokens: Tokens) -> Tokens:
    """Fold signs into what follows them and colons into what precedes them, and drop the star of `3 * x`."""
    kind, opens = tokens.kind, tokens.opens
    previous, following = before(kind), after(kind)
    is_sign = tokens.among(PLUS, MINUS)
    labels = np.flatnonzero(following == COLON)
    odd = labels[kind[labels] != NAME].tolist()
    kind[labels[kind[labels] == NAME]] = kind[[k for k in odd if tokens.spelling(k)[-1].isalnum()]] = LABEL
    operand = tokens.among(NAME, NUMBER, OPEN, INVALID)
    tokens.refuse((is_sign & ~after(is_sign | operand), "expected a number or a name after {}"))
    star = (kind == TIMES) & (previous == NUMBER) & (after(kind) == NAME) & ~opens & ~after(opens)
    places = np.flatnonzero(~(is_sign | star | ((kind == COLON) & before(kind == LABEL))))
    signed = before(is_sign).take(places)
    odd_so_far = np.logical_xor.accumulate(kind == MINUS).take(places)
    negative = odd_so_far ^ before(odd_so_far)
    folded = tokens[places]
    folded.sign[:] = signed.view(np.int8) - 2 * negative.view(np.int8)
    folded.opens[signed] = opens.take(np.flatnonzero(is_sign & ~before(is_sign)))
    return folded


def _invalid(spelling: str) -> str:
    """The template of the message for a token that has no meaning anywhere."""
    if spelling[0] in "0123456789." and len(spelling) > 1:
        return "expected a number, found {}; write it with a decimal point and an E exponent, and no comma or separator"
    if spelling.lower() == "nan":
        return "expected a number or a name, found {}"
    hints = {
        "()": "; multiply a bracketed sum out, and keep signs and blanks out of names",
        ",": "; a comma neither separates names nor marks decimals",
        ";": "; a statement ends with its line, and a semicolon suggests lp_solve's format, which is another one",
        "#%": "; a comment starts with a backslash",
        "\N{EN DASH}\N{EM DASH}\N{HYPHEN}": "; write a minus sign as a plain hyphen",
    }
    return "{} is not part of the LP format" + next((hint for marks, hint in hints.items() if spelling in marks), "")
