"""The sentences of a methods paragraph, each with the works that it cites."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Statement:
    """A sentence without its full stop. `sources` are keys of the bibliography."""

    text: str
    sources: tuple[str, ...] = ()


def listed(items: list[str], most: int = 12) -> str:
    """Join some items as a sentence would, and count any beyond the first few."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
