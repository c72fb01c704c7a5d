"""Refusing work that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

_NEGLIGIBLE = 2**25  # bytes; not worth asking the system about
_CONTROL_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError, MemoryError):
    """The problem needs more memory than the process can get."""


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse `what` if its `size` in bytes is more than is free."""
    if size > _NEGLIGIBLE and size > (free := free_memory()):
        raise TooLarge(f"{what} needs about {size / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is free; {advice}")


def free_memory() -> int:
    """The bytes left under the tightest of the machine's, the container's and the process's limits."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available]
    for path in _CONTROL_GROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or no limit in it
            free.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", used.rss))):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken)
    return max(0, min(free))
