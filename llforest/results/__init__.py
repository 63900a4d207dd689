"""The objects that users hold. They label, cache and delegate; they fit nothing."""

from typing import Any


class ReadOnly:
    """Refuses changes to public attributes."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)
