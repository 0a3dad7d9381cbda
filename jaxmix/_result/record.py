"""A fit as plain values, for files and pickles. The format is described in docs/files.md."""

from dataclasses import asdict, fields, replace
from functools import partial

import numpy as np

from .._families import family_for
from .._files import Content
from .._input.new_rows import checked_mixture
from .._input.options import checked_options
from .._input.problem import Problem
from .._records.maxima import Findings, Maximum, Starts
from .._records.mixture import Params
from .._records.options import ADAPTIVE, GIVEN, Options, SpuriousRule
from .._records.sample import Layout, Sample
from .estimate import Estimate, model_of
from .model import Model, Training

MODEL_VERSION = 3
# What a fit works out from its rows, and so must be told when it has none.
FACTS = ("n_rows", "n_parameters", "log_likelihood", "icl", "all_classified", "classes", "warnings")
MAXIMUM_FIELDS = ("objective", "hits", "spurious", "converged", "n_iter")


def to_record(fit: Estimate, with_rows: bool = False) -> Content:
    """With the rows, whatever would take a pass over them is left out."""
    model = model_of(fit)
    sample = model.problem.sample if with_rows and isinstance(model, Training) else None
    sample = None if sample is None or sample.shard else sample

    def entry(maximum: Maximum) -> Content:
        proportions, components = maximum._mixture
        names = (*MAXIMUM_FIELDS, "evidence", *(() if sample else ("sizes",)))
        record = {name: getattr(maximum, name) for name in names} | components._asdict()
        shown = {"proportions": proportions, "means": model.family.shaped(components.means)}
        return record | shown | {"doubtful": maximum._doubt()}

    content = {
        "fit": entry(model.findings.chosen),
        "layout": asdict(model.layout),
        "options": asdict(model.options),
        "starts": asdict(fit.starts),
        "settled": model.findings.settled,
        "maxima": [entry(maximum) for maximum in fit.maxima],
    }
    if sample:
        names = (each.name for each in fields(sample) if each.name not in ("layout", "shard"))
        return content | {"rows": {name: getattr(sample, name) for name in names}}
    return content | {"facts": {name: getattr(fit, name) for name in (*FACTS, "entropy")}}


def _tuples(record: Content) -> Content:
    return {name: tuple(part) if isinstance(part, list) else part for name, part in record.items()}


def restored_options(record: Content) -> Options:
    settings = _tuples(record)
    init, ridge, rule = (settings.pop(name) for name in ("init", "ridge", "spurious"))
    floored = bool(settings.pop("floored", False))  # format 1 had no floor
    spurious = SpuriousRule(**rule) if isinstance(rule, dict) else rule
    strategy = None if init in (GIVEN, ADAPTIVE) else init
    options = checked_options(**settings, spurious=spurious, init=strategy)
    return replace(options, init=init, ridge=ridge, floored=floored)


def restore(fit: Estimate, content: Content) -> None:
    """Fill a new, empty fit from a record of any version."""
    options, layout = restored_options(content["options"]), Layout(**_tuples(content["layout"]))
    family, rows = family_for(options, layout), content.get("rows")
    problem = rows and Problem(Sample(layout=layout, **rows), options)

    def maximum(record: Content) -> Maximum:
        given = Params._make(map(record.get, Params._fields))
        mixture = checked_mixture(family, given, "the model", options.n_components)
        evidence = record.get("evidence")  # absent from format 1
        return Maximum(
            **{name: record[name] for name in MAXIMUM_FIELDS},
            _mixture=mixture,
            _show=family.shown,
            _count_sizes=partial(problem.sizes_at, mixture)
            if problem
            else partial(np.array, record["sizes"]),
            _weigh=None if evidence is None else partial(float, evidence),
            _doubt=partial(bool, record.get("doubtful", record["spurious"])),
        )

    chosen, maxima = maximum(content["fit"]), partial(tuple, tuple(map(maximum, content["maxima"])))
    parts = (
        options,
        layout,
        Findings(chosen, maxima, Starts(**content["starts"]), content.get("settled", True)),
    )
    Estimate.__init__(fit, Training(*parts, problem) if problem else Model(*parts))
    if not problem:
        facts = content["facts"]
        vars(fit).update(_tuples({name: facts[name] for name in FACTS}), sizes=chosen.sizes)
        if options.n_components > 1:
            vars(fit)["entropy"] = facts.get("entropy")  # absent before format 3
