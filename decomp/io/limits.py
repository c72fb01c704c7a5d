"""The sizes past which a file is refused."""

from dataclasses import dataclass, fields

from qp.settings import require_count


@dataclass(frozen=True)
class Limits:
    """Limits on what `decomp.read` accepts. Work that would not fit in memory is refused whatever they say.

    `max_scenarios` bounds the scenarios that are listed in full, and `max_nodes` the nodes of any scenario tree,
    sampled or not. `max_line_length` counts characters, and `max_file_size` bytes after decompression.
    """

    max_scenarios: int = 750_000
    max_nodes: int = 10_000_000
    max_line_length: int = 10_000_000
    max_file_size: int = 2_000_000_000

    def __post_init__(self) -> None:
        for limit in fields(self):
            require_count(limit.name, getattr(self, limit.name), 1)


DEFAULT_LIMITS = Limits()


def how_to_raise(name: str) -> str:
    """The advice that goes with a refusal under the limit `name`."""
    return f"raise the limit with decomp.Limits({name}=...) or --{name.replace('_', '-')}"
