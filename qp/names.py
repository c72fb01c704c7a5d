"""The names of rows and columns: made on demand, and looked up with suggestions."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

_MOST_COMPARED = 20_000  # names; comparing them all letter by letter would take longer than a solve
_SUGGESTIONS = 3


class Names(Sequence[str]):
    """The names of `items`, each spelled only when it is asked for."""

    def __init__(self, items: Any, spell: Callable[[Any], str]) -> None:
        self._items, self._spell = items, spell

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        found = self._items[index]
        return [self._spell(item) for item in found] if isinstance(index, slice) else self._spell(found)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(self[:]) if len(self) <= 10 else f"<{len(self)} names: {', '.join(self[:3])}, ...>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy for another process must not drag along whatever spells the names."""
        return list, (list(self),)


def positions(names: Iterable[str] | None) -> dict[str, int]:
    return {name: k for k, name in enumerate(names or ())}


def base_name(name: str, node: int) -> str:
    """`bread` for the `bread@3` of node 3."""
    return name.removesuffix(f"@{node}")


def find(index: Mapping[str, int], name: str, kind: str) -> int:
    """The position of `name`, or a KeyError that suggests what may have been meant."""
    if name in index:
        return index[name]
    raise not_found(index, name, kind)


def not_found(index: Mapping[str, int], name: str, kind: str) -> KeyError:
    if not index:
        return KeyError(f"the problem has no {kind} names")
    near = _near(index, str(name))
    return KeyError(f"no {kind} is called {name!r}" + f"; did you mean {' or '.join(map(repr, near))}?" * bool(near))


def _near(names: Iterable[str], name: str) -> list[str]:
    """The copies of `name` in other nodes or with other indices, or else the names that are spelled most like it."""
    wanted, stems = _stem(name), dict[str, list[str]]()
    for known in names:
        if len(copies := stems.setdefault(_stem(known), [])) < _SUGGESTIONS:
            copies.append(known)
    if wanted in stems:
        return stems[wanted]
    close = difflib.get_close_matches(wanted, islice(stems, _MOST_COMPARED), _SUGGESTIONS)
    return [stems[stem][0] for stem in close]


def _stem(name: str) -> str:
    return name.partition("@")[0].partition("[")[0].casefold()
