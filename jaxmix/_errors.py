"""The errors and the warning that every layer raises."""


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the cure."""


class FitError(RuntimeError):
    """The input was sound but gave no usable result. The message says what to try."""


class FitWarning(UserWarning):
    """A result was returned that deserves a second look."""
