"""What a solve has worked out and a warm start from its result can use again, such as the blocks and their ordering."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xxhash

T = TypeVar("T")


def fingerprint(*arrays: Any, of: bytes = b"") -> bytes:
    """A hash of dense arrays and CSR matrices, which goes on from the one `of` others. None is an absent array."""
    digest = xxhash.xxh3_128(of)
    for array in arrays:
        digest.update(b"-" if array is None else f"{array.dtype}{array.shape}".encode())
        if array is not None:
            for part in (array,) if isinstance(array, np.ndarray) else (array.indptr, array.indices, array.data):
                digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


class Memo:
    """Findings by name. Each counts only for the arrays that it is `about`, and is never changed once it is kept."""

    def __init__(self, earlier: "Memo | None" = None) -> None:
        self._findings: dict[str, tuple[bytes, Any]] = {} if earlier is None else dict(earlier._findings)
        self._subject = b""

    def about(self, *arrays: Any) -> "Memo":
        """A view of the same findings, for those that depend on these arrays too."""
        view = Memo()
        view._findings, view._subject = self._findings, fingerprint(*arrays, of=self._subject)
        return view

    def recall(self, name: str, find: Callable[[], T]) -> T:
        """The finding that was kept, or else that of `find`, which is kept."""
        if name not in self._findings or self._findings[name][0] != self._subject:
            self.keep(name, find())
        return self._findings[name][1]

    def get(self, name: str) -> Any:
        """The finding that was kept, or None."""
        subject, finding = self._findings.get(name, (None, None))
        return finding if subject == self._subject else None

    def keep(self, name: str, finding: Any) -> None:
        self._findings[name] = self._subject, finding

    def __reduce__(self) -> tuple[Any, ...]:
        """A result that is saved, perhaps for another version to load, leaves its findings behind."""
        return Memo, ()
