"""How much memory is left, and the refusal of work that would not fit in it."""

from pathlib import Path

_TRIVIAL = 32 * 2**20  # less than the interpreter already holds, and not worth the look-ups
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class TooLarge(ValueError, MemoryError):
    """The work was refused beforehand, because it would not fit in memory."""


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse `what` if the `needed` bytes are not available."""
    if needed > _TRIVIAL and needed > (available := free_memory()):
        raise TooLarge(
            f"{what} needs about {format_bytes(needed)} of memory, but {format_bytes(available)} is available; {advice}"
        )


def free_memory() -> float:
    """The bytes that this process can still take: the least that the machine, its cgroups and its ulimits allow."""
    import psutil

    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return max(min(room), 0)


def format_bytes(count: float) -> str:
    """A size such as `1.5 GB`."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def _cgroup_room() -> list[int]:
    """What is left under the limit of each control group, version 2 or 1, that holds this process."""
    try:
        groups = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    room: list[int] = []
    for _, controllers, name in groups:
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                room += _room(_CGROUPS / level, "memory.max", "memory.current", "")
            elif "memory" in controllers.split(","):
                room += _room(_CGROUPS / "memory" / level, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
    return room


def _room(folder: Path, limit: str, usage: str, prefix: str) -> list[int]:
    try:
        cap, used = int((folder / limit).read_text()), int((folder / usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group, or the limit is "max"
        return []
    cache = sum(int(counts.get(prefix + kind, 0)) for kind in ("active_file", "inactive_file"))  # given up on demand
    return [cap - used + cache]
