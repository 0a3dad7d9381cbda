"""Save and load a Fit, as JSON. The format is described in docs/files.md."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._fitting.maxima import Maximum
from .._fitting.new_rows import checked_params
from .._fitting.options import ADAPTIVE, GIVEN, Options, checked_options
from .._fitting.result import Fit, Starts
from .._fitting.sample import Layout
from .._fitting.spurious import SpuriousRule
from .._inference.common import require_fit
from ..core._types import Params
from .files import PathLike, read_document, write_document

FORMAT, VERSION = "jaxmix model", 2
# What a Fit works out from its training data, and so must be told when it has none.
FACTS = ("n_rows", "n_parameters", "log_likelihood", "icl", "all_classified")
LISTS = ("classes", "warnings")
MAXIMUM_FIELDS = ("objective", "hits", "spurious", "converged", "n_iter")


def _maximum_record(maximum: Maximum) -> dict[str, Any]:
    record = {name: getattr(maximum, name) for name in (*MAXIMUM_FIELDS, "sizes", "evidence")}
    return record | maximum.params._asdict()


def _record(fit: Fit) -> dict[str, Any]:
    return {
        "fit": _maximum_record(fit._maximum),
        "layout": asdict(fit._layout),
        "options": asdict(fit._options),
        "facts": {name: getattr(fit, name) for name in FACTS + LISTS},
        "starts": asdict(fit.starts),
        "maxima": [_maximum_record(maximum) for maximum in fit.maxima],
    }


def save(fit: Fit, path: PathLike) -> None:
    """Write the model, its settings and its maxima, but not the training data."""
    write_document(path, FORMAT, VERSION, _record(require_fit(fit)))


def without_rows(fit: Fit) -> Fit:
    """The fit as it would be after saving and loading."""
    return _restored(_record(fit))


def _options(record: dict[str, Any]) -> Options:
    settings = dict(record)
    init, ridge, rule = (settings.pop(name) for name in ("init", "ridge", "spurious"))
    floored = bool(settings.pop("floored", False))  # format 1 had no floor
    spurious = SpuriousRule(**rule) if isinstance(rule, dict) else rule
    strategy = None if init in (GIVEN, ADAPTIVE) else init
    options = checked_options(**settings, spurious=spurious, init=strategy)
    return replace(options, init=init, ridge=ridge and tuple(ridge), floored=floored)


def _restored(content: dict[str, Any]) -> Fit:
    options = _options(content["options"])
    shape: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in content["layout"].items()
    }
    layout = Layout(**shape)

    def maximum(record: dict[str, Any]) -> Maximum:
        given = Params(*(record[name] for name in Params._fields))
        params = checked_params(given, "the model", options.n_components, layout.row_shape)
        fields = {name: record[name] for name in MAXIMUM_FIELDS}
        evidence = record.get("evidence")  # absent from format 1
        fields["_weigh"] = None if evidence is None else partial(float, evidence)
        return Maximum(**fields, params=params, _count_sizes=partial(np.array, record["sizes"]))

    fit = Fit(maximum(content["fit"]), options, layout, None)
    known = {name: content["facts"][name] for name in FACTS}
    known |= {name: tuple(content["facts"][name]) for name in LISTS}
    known |= {"sizes": fit._maximum.sizes, "starts": Starts(**content["starts"])}
    vars(fit).update(known, maxima=tuple(map(maximum, content["maxima"])))
    return fit


def load(path: PathLike) -> Fit:
    """Read a saved model. It predicts, scores, samples and prints without the training data."""
    cure = "Save the model again, or restore it from a copy."
    content = read_document(path, FORMAT, VERSION, cure)
    try:
        return _restored(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). {cure}") from error
