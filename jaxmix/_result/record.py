"""A fit as plain values, for files and pickles. The format is described in docs/files.md."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, fields, replace
from functools import partial

import numpy as np

from .._core.model.family import Family
from .._core.posteriors import log_totals
from .._errors import InputError
from .._families import family_for, for_columns, kind_of
from .._files import Content
from .._input.new_rows import checked_mixture
from .._input.options import checked_options
from .._input.per_row.regressors import SIDES
from .._input.problem import Problem
from .._input.samples import with_missingness
from .._records.kinds import Kind
from .._records.layout import Denominator, Layout, Regressor
from .._records.maxima import Findings, Maximum, Starts
from .._records.mixture import params_of
from .._records.options import ADAPTIVE, GIVEN, INTERNAL, Fixed, Options, SpuriousRule
from .._records.panel import Clock, Panel
from .._records.sample import Container, Sample, SurveyUnits
from .estimate import Estimate, model_of
from .migrations import migrated
from .model import Model, Training

MODEL_VERSION = 9
# What a fit works out from its rows, and so must be told when it has none.
FACTS: tuple[str, ...] = (
    "n_rows",
    "n_parameters",
    "log_likelihood",
    "icl",
    "all_classified",
    "classes",
)
FACTS += ("warnings", "entropy", "n_missing", "n_incomplete", "n_left_out", "design_effect")
FACTS += ("n_subjects",)
MAXIMUM_FIELDS = ("objective", "hits", "spurious", "converged", "n_iter")


class ChangedDensity(InputError):
    """Unlike the other faults of a record, this does not mean that its file is damaged."""


def _with_noise_as_a_cluster(options: Options, layout: Layout) -> Family:
    """Noise is stored as the last component, which holds its box."""
    return family_for(replace(options, noise=False), layout)


def density_check(model: Model) -> list[float]:
    """Log densities at the means. A file holds no code, and these tell if it is given the same."""
    layout, means = model.layout, model.family.by_column(model.mixture.means)
    rows = layout.typical_rows(len(means)).copy()
    means = np.where(layout.continuous, means, means.round())
    if layout.kinds[0].row:  # which has no means, so a few plain rows stand in
        rows = means = np.vstack(
            [
                np.full(layout.p, 1 / layout.p),
                np.ones(layout.p),
                2.0 ** -np.arange(-1, layout.p - 1),
            ]
        )
    rows[:, : layout.p] = np.where([bool(kind.density) for kind in layout.kinds], means, np.nan)
    return log_totals(model.joints(rows), len(rows)).tolist()


def to_record(fit: Estimate, with_rows: bool = False) -> Content:
    """The fit as plain values. If the rows are kept, whatever follows from them is left out."""
    model = model_of(fit)
    sample = model.problem.sample if with_rows and isinstance(model, Training) else None
    sample = None if sample is None or sample.shard else sample
    clusters = _with_noise_as_a_cluster(model.options, model.layout)

    def entry(maximum: Maximum) -> Content:
        names = (*MAXIMUM_FIELDS, "evidence", *(() if sample else ("sizes",)))
        params = clusters.table.to_params(maximum._mixture, compact=True)._asdict()
        params = {
            k: dict(v) if isinstance(v, dict) else v for k, v in params.items() if v is not None
        }
        return (
            {name: getattr(maximum, name) for name in names}
            | params
            | {"doubtful": maximum._doubt()}
        )

    layout = {each.name: getattr(model.layout, each.name) for each in fields(Layout)}
    layout["givens"] = [each._asdict() for each in model.layout.denominators]
    layout["families"] = model.layout.families if model.layout.mixed else ()
    layout |= {what: [each._asdict() for each in layout[what]] for what in SIDES}
    if panel := model.layout.panel:
        layout["panel"] = panel._asdict() | {"clock": panel.clock._asdict()}
    del layout["missing"], layout["kinds"], layout["denominators"]
    content = {
        "fit": entry(model.findings.chosen),
        "layout": layout,
        "options": asdict(model.options) | {"fixed": [list(own) for own in model.options.fixed]},
        "starts": asdict(fit.starts),
        "settled": model.findings.settled,
        "maxima": [entry(maximum) for maximum in fit.maxima],
        "units": dict(model.units),
        "names": model.names,
        "roles": dict(model.roles),
    }
    if any(kind.density for kind in model.layout.kinds):
        own = {kind.name: kind for kind in model.layout.kinds if kind.density}
        content["densities"] = {name: [kind.title, kind.parameters] for name, kind in own.items()}
        content["check"] = density_check(model)
    if sample:
        names = (each.name for each in fields(sample) if each.name not in ("layout", "shard"))
        kind, index = sample.container
        counting = (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)
        container = kind, range(len(sample)) if counting else index if index is None else [*index]
        return content | {
            "rows": {name: getattr(sample, name) for name in names}
            | {"container": container, "survey": sample.survey and tuple(sample.survey)}
        }
    facts = {name: getattr(fit, name) for name in FACTS} | {
        "warnings": tuple(map(str, fit.warnings))
    }
    return content | {"facts": facts | ({"survey": fit.survey_counts} if fit.survey_counts else {})}


def _tuples(record: Content) -> Content:
    return {name: tuple(part) if isinstance(part, list) else part for name, part in record.items()}


def _deeply(values: object) -> Hashable:
    return tuple(map(_deeply, values)) if isinstance(values, list | tuple) else values


def _restored_options(record: Content, custom: Mapping[str, Kind]) -> Options:
    settings = _tuples(record)
    internal = {name: settings.pop(name) for name in (*INTERNAL, "init")}
    settings["fixed"] = tuple(
        Fixed(name, key, _deeply(values)) for name, key, values in record["fixed"]
    )
    settings["family"] = [custom.get(name, name) for name in record["family"].split("+")]
    if isinstance(record["spurious"], dict):
        settings["spurious"] = SpuriousRule(**record["spurious"])
    strategy = None if record["init"] in (GIVEN, ADAPTIVE) else record["init"]
    return replace(checked_options(**settings, init=strategy), **internal)


def _restored_layout(record: Content, options: Options, custom: Mapping[str, Kind]) -> Layout:
    given = _tuples(record)
    levels, sizes, families = (given.pop(key) for key in ("levels", "givens", "families"))
    names = families or [options.family] * len(given["columns"])
    given["associations"] = _deeply(given["associations"])
    if panel := given["panel"]:
        given["panel"] = Panel(**_tuples(panel))._replace(clock=Clock(**_tuples(panel["clock"])))
    for what in SIDES:
        given[what] = tuple(Regressor(**_tuples(each)) for each in given[what])
    return Layout(
        **given,
        kinds=for_columns(tuple(custom.get(name) or kind_of(name) for name in names)),
        levels=tuple(map(tuple, levels)),
        denominators=tuple(Denominator(**each) for each in sizes),
    )


def _restored_sample(layout: Layout, rows: Content) -> Sample:
    survey = rows["survey"] and SurveyUnits(*rows["survey"])
    given: Content = rows | {"container": Container(*rows["container"]), "survey": survey}
    sample = Sample(layout=layout, **given)
    incomplete = not layout.structured and np.isnan(sample.values[:, : layout.p].min())
    return with_missingness(sample) if incomplete else sample


def restore(fit: Estimate, content: Content, sources: Mapping[str, object] | None = None) -> None:
    """Fill a new, empty fit from a record of any version, with any of a caller's densities."""
    custom = {name: replace(kind_of(own), name=name) for name, own in (sources or {}).items()}
    content = migrated(content)
    options, rows = _restored_options(content["options"], custom), content["rows"]
    layout = _restored_layout(content["layout"], options, custom)
    problem = rows and Problem(_restored_sample(layout, rows), options)
    layout = problem.layout if problem else layout
    family, clusters = family_for(options, layout), _with_noise_as_a_cluster(options, layout)

    def maximum(record: Content) -> Maximum:
        mixture = checked_mixture(clusters, params_of(record), "the model", options.n_origins)
        evidence = record["evidence"]
        return Maximum(
            **{name: record[name] for name in MAXIMUM_FIELDS},
            _mixture=mixture,
            _show=family.table.to_params,
            _count_sizes=partial(problem.sizes_at, mixture)
            if problem
            else partial(np.array, record["sizes"]),
            _weigh=None if evidence is None else partial(float, evidence),
            _doubt=partial(bool, record["doubtful"]),
        )

    chosen, maxima = maximum(content["fit"]), partial(tuple, tuple(map(maximum, content["maxima"])))
    parts = (
        options,
        layout,
        Findings(chosen, maxima, Starts(**content["starts"]), content["settled"]),
    )
    more: Content = {name: dict(content[name]) for name in ("units", "roles")}
    more["names"] = tuple(content["names"])
    model = Training(*parts, problem, **more) if problem else Model(*parts, **more)
    Estimate.__init__(fit, model)
    if not problem:
        facts = content["facts"]
        vars(fit).update(_tuples({name: facts[name] for name in FACTS}), sizes=chosen.sizes)
        vars(fit)["survey_counts"] = tuple(map(int, facts["survey"]))
        if options.n_origins == 1:
            vars(fit)["entropy"] = 1.0
    if custom and not np.allclose(density_check(model_of(fit)), content["check"], 1e-6, 1e-6):
        raise ChangedDensity(
            "The density is not the one that the model was fitted with: its values differ. Give "
            "the original, or fit again."
        )
