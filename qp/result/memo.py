"""What a solve has worked out and a warm start from its result can use again, such as the blocks and their ordering."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from qp.arrays import fingerprint

T = TypeVar("T")

_MOST_BULKY = 3  # findings of one name in this process
_UNKNOWN = object()


class _Entry:
    """A finding and the hash of its subject, in one attribute, because another thread may empty it."""

    def __init__(self, subject: bytes, finding: Any, bulky: bool) -> None:
        self.content: tuple[bytes | None, Any] = subject, finding
        self.bulky = bulky


_recent: dict[str, list[weakref.ref[_Entry]]] = {}  # the bulky entries of each name, from the least recently used


class Memo:
    """Findings by name. Each counts only for the arrays that it is `about`, and is never changed once it is kept.

    A `bulky` one is as large as a matrix. Only the latest results keep theirs, or a list of them would fill memory.
    """

    def __init__(self, earlier: "Memo | None" = None) -> None:
        self._findings: dict[str, _Entry] = {} if earlier is None else dict(earlier._findings)
        self._subject = b""

    def about(self, *arrays: Any) -> "Memo":
        """A view of the same findings, for those that depend on these arrays too."""
        view = Memo()
        view._findings, view._subject = self._findings, fingerprint(*arrays, of=self._subject)
        return view

    def recall(self, name: str, find: Callable[[], T], bulky: bool = False) -> T:
        """The finding that was kept, or else that of `find`, which is kept."""
        if (finding := self.get(name, _UNKNOWN)) is _UNKNOWN:
            self.keep(name, finding := find(), bulky)
        return finding

    def get(self, name: str, otherwise: Any = None) -> Any:
        """The finding that was kept, if there is one."""
        subject, finding = self._findings[name].content if name in self._findings else (None, None)
        return finding if subject == self._subject else otherwise

    def keep(self, name: str, finding: Any, bulky: bool = False) -> None:
        self._findings[name] = _Entry(self._subject, finding, bulky)

    def forget(self, name: str) -> None:
        self._findings.pop(name, None)

    def crowd_out_others(self) -> None:
        """Count this memo's bulky findings as the latest, and empty those of other memos that are now too old."""
        for name, entry in self._findings.items():
            if entry.bulky and entry.content[0] is not None:
                others = [other for link in _recent.get(name, ()) if (other := link()) and other is not entry]
                for other in others[: 1 - _MOST_BULKY]:
                    other.content = None, None
                _recent[name] = [weakref.ref(each) for each in (*others[1 - _MOST_BULKY :], entry)]

    def __reduce__(self) -> tuple[Any, ...]:
        """A result that is saved, perhaps for another version to load, leaves its findings behind."""
        return Memo, ()
