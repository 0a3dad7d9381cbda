"""The errors and the warning that every layer raises."""

import sys
import warnings

WRAPPERS = ("jaxmix", "contextlib", "functools")


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class FitError(RuntimeError):
    """The input was sound but gave no usable result. The message says what to try."""


class FitWarning(UserWarning):
    """A result was returned that deserves a second look."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in WRAPPERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
