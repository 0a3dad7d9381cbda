"""Save and load a Fit, as JSON."""

from .._errors import InputError
from .._files import Content, PathLike, read_document, write_document
from .fit import Fit
from .record import MODEL_VERSION, restore, to_record

FORMAT = "jaxmix model"


def save(fit: Fit, path: PathLike) -> None:
    """Write the model, its settings and its maxima, but not the training data."""
    write_document(path, FORMAT, MODEL_VERSION, to_record(fit))


def from_record(content: Content) -> Fit:
    fit = Fit.__new__(Fit)
    restore(fit, content)
    return fit


def load(path: PathLike) -> Fit:
    """Read a saved model. It predicts, scores, samples and prints without the training data."""
    cure = "Save the model again, or restore it from a copy."
    content = read_document(path, FORMAT, MODEL_VERSION, cure)
    try:
        return from_record(content | {"rows": None})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). {cure}") from error
