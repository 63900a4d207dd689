"""Finds the user's line for a warning, and the user's variables for a formula."""

import inspect
import os
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


def first_user_frame() -> tuple[FrameType | None, int]:
    """Return the first frame outside the package, and its stack level from the function asking."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    return frame, level


def user_variables() -> Mapping[str, Any]:
    """Return the names that a formula may use."""
    frame, _ = first_user_frame()
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
