"""One self-contained HTML page about a fit."""

import base64
import io
import shlex
from dataclasses import asdict, replace
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

from .. import __version__, plots
from .._display import Section
from .._fitting.fitted import Fit
from .._inference.allocation.rates import allocation_rates
from .._result import describe
from .._result.estimate import model_of, training_of
from .analysis import Analysis

MOST_UNCERTAIN_ROWS, MOST_COLUMNS_SHOWN, LONG_TABLE = 12, 5, 16
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _picture(figure: Figure, description: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<img alt="{escape(description)}" width="{figure.get_figwidth() * 96:.0f}" src="{source}">'
    )


class Part(NamedTuple):
    title: str
    lead: str
    pieces: tuple[str | Section, ...]  # sections are escaped later; strings must be HTML already


def _part(title: str, lead: str, *pieces: str | Section) -> Part:
    return Part(title, lead, pieces)


def _laid_out(parts: list[Part]) -> list[str]:
    """The parts in order, and then their long tables, to which each leaves a link."""
    page, last = list[str](), list[str]()
    for title, lead, pieces in parts:
        page += [f"<h2>{escape(title)}</h2>", f"<p>{escape(lead)}</p>" if lead else ""]
        for piece in pieces:
            if isinstance(piece, str) or len(piece.rows) <= LONG_TABLE:
                page.append(piece if isinstance(piece, str) else replace(piece, title="").html())
                continue
            place, table = (
                f"table-{len(last)}",
                replace(piece, title=piece.title or title, notes=()),
            )
            link = f'<a href="#{place}">The table of {len(piece.rows):,} rows</a>'
            page += [f"<p>{link} is at the end.</p>", Section("", notes=piece.notes).html()]
            last.append(f'<div id="{place}">{table.html()}</div>')
    return page + ["<h2>Long tables</h2>"] * bool(last) + last


def _shares(fit: Fit) -> Section:
    """Each component in a line: how large it is, and what most sets it apart from the others."""
    shares, rows = fit.proportions / fit.proportions.sum(), []
    for i, name in enumerate(describe.component_names(fit)[: fit.n_components]):
        row = [name, f"{fit.proportions[i]:.1%}", describe.rounded_size(fit.sizes[i])]
        rows.append([*row, "; ".join(describe.distinctions(fit, i, shares))])
    width = 4 if any(row[3] for row in rows) else 3
    headers = ["component", "share", "allocated", "what sets it apart (and in all)"]
    return Section("", headers[:width], [row[:width] for row in rows])


def _uncertain_rows(analysis: Analysis) -> Section:
    fit, data = analysis.fit, analysis.data
    doubt, sample = 1 - fit.posterior.max(1), training_of(fit).problem.sample
    shown = np.flatnonzero(sample.member_weights) if fit.n_subjects else np.arange(len(doubt))
    worst = shown[np.argsort(-doubt[shown], kind="stable")[:MOST_UNCERTAIN_ROWS]]
    worst = worst[doubt[worst] >= 0.001]
    if fit.elements:
        headers, cells = ["element"], [[fit.elements[i]] for i in worst]
    else:
        names = [*list(data.left_out)[:2], *list(data.values)[:MOST_COLUMNS_SHOWN]]
        columns = [data.table.column(name, "") for name in names]
        rows = np.flatnonzero(data.kept)[worst]
        headers = [data.table.place, *names]
        cells = [[data.table.lines[i], *(column[i] for column in columns)] for i in rows]
    table, origins = [], model_of(fit).origins
    for row, i in zip(cells, worst, strict=True):
        first, second = np.argsort(-fit.posterior[i], kind="stable")[:2]
        table.append([*row, origins[first], f"{fit.posterior[i, first]:.3f}", origins[second]])
    note = (
        f"{(doubt[shown] > 0.2).sum():,} of {len(shown):,} have less than an 80% chance of "
        "being in their component."
    )
    return Section("", [*headers, "component", "probability", "runner-up"], table, [note])


def _uncertainty(analysis: Analysis) -> Part:
    doubtful = _uncertain_rows(analysis)
    if not doubtful.rows:
        return _part("Uncertain rows", "None: each is at least 99.9% sure to be in its component.")
    picture = _picture(plots.uncertainty(analysis.fit), "The uncertainty of each row")
    return _part("Uncertain rows", "The rows whose component is most in doubt.", picture, doubtful)


def _settings(analysis: Analysis, argv: list[str]) -> list[str | Section]:
    options = asdict(model_of(analysis.fit).options) | {"starts": analysis.fit.starts.total}
    options |= {name: options[name] or None for name in ("fixed", "shared")}
    rule = options.pop("spurious")
    if isinstance(rule, dict):
        options |= {f"spurious {name}": value for name, value in rule.items()}
    else:
        options["spurious"] = "allowed" if rule is None else "by evidence"
    listed = "; ".join(f"{name} {value}" for name, value in options.items() if value is not None)
    versions = f"jaxmix {__version__}, JAX {jax.__version__}, NumPy {np.__version__}."
    command = f"<pre>{escape(shlex.join(['jaxmix', *argv]))}</pre>"
    return [command, Section("", notes=[f"{listed}.", versions])]


def _parts(analysis: Analysis, argv: list[str]) -> list[Part]:
    fit, selection, intervals = analysis.fit, analysis.selection, analysis.intervals
    model, pictures = model_of(fit), []
    if not fit.environments and (fit.predictors or len(fit.levels) < len(fit.columns)):
        pictures.append(_picture(plots.clusters(fit), "The components"))
    lead = ""
    if fit.environments or (len(model.layout.correlated) < len(fit.columns) and not fit.predictors):
        method, best = next(iter(intervals.items()), ("", None))
        pictures.append(_picture(plots.profiles(fit, best), "The profile of each component"))
        kind = f"{100 * analysis.level:.4g}% {method.replace('_', ' ')}"
        lead = f"The profiles' lines are {kind} intervals." if best and not fit.environments else ""
    tables = describe.components(fit), describe.overview(fit)
    parts = [_part("Components", "", _shares(fit), *pictures, Section("", notes=[lead]), *tables)]
    for section in describe.membership(fit):
        parts.append(
            _part(
                section.title,
                "",
                _picture(plots.membership(fit), "The proportions by covariate"),
                section,
            )
        )
    for k, section in enumerate(describe.transitions(fit)):
        moves = [] if k else [_picture(plots.transitions(fit), "The chance of each move")]
        parts.append(_part(section.title, "", *moves, section))
    parts += [_part(section.title, "", section) for section in analysis.related_sections()]
    lead = (
        "Report these: in small samples they cover the truth best." if analysis.recommended else ""
    )
    parts += [_part(section.title, lead, section) for section in analysis.interval_sections()]
    if selection:
        grid, *others = selection._sections()
        curves = _picture(plots.criteria(selection), "The criterion for each model")
        parts.append(_part("Choice of model", f"{grid.title}.", curves, grid, *others))
    if model.options.n_origins > 1:
        parts.append(_uncertainty(analysis))
        parts += [_part(each.title, "", each) for each in analysis.classification_sections()]
        lead = "The share of each component's true members that the fit allocates to it."
        parts.append(_part("Allocation rates", lead, analysis.rates_section()))
    lead = "Where the methods disagree, trust the widest interval." if len(intervals) > 1 else ""
    if analysis.recommended:
        lead = "The studentised intervals beside those of the other methods."
    bars = (
        [_picture(plots.intervals(fit, intervals), "Intervals for the means")] if intervals else []
    )
    parts.append(
        _part(
            f"Standard errors and {100 * analysis.level:.4g}% intervals",
            lead,
            *bars,
            analysis.errors_section(),
        )
    )
    lead = (
        "Each start converges to a maximum. One that many starts reach is unlikely to "
        "hide a better one."
    )
    hits = [_picture(plots.maxima(fit), "The maxima found")] if len(fit.maxima) > 1 else []
    parts.append(_part("Maxima found", lead, *hits, describe.maxima(fit)))
    for k, section in enumerate(analysis.goodness_sections()):
        counts = (
            []
            if k or model.layout.continuous.all() or fit.predictors
            else [_picture(plots.counts(fit), "Observed against fitted counts")]
        )
        parts.append(_part(section.title, "", *counts, section))
    lead = "If the model is right, the Hessian and the outer product agree. Do they?"
    parts += [_part(section.title, lead, section) for section in analysis.test_sections()]
    lead = (
        "Are the components normal, with one covariance? A positive spread marks a wider component."
    )
    parts += [_part(section.title, lead, section) for section in analysis.hawkins_sections()]
    parts.append(_part("Data", "", analysis.data.section()))
    return [*parts, _part("To repeat this run", "", *_settings(analysis, argv))]


def report_page(analysis: Analysis, source: str, argv: list[str]) -> str:
    fit, boot = analysis.fit, analysis.boot
    name = "standard input" if source == "-" else Path(source).name
    title = escape(f"{describe.plural(fit.n_components, 'cluster')} in {name}")
    things, count = "elements" if fit.environments else "rows", fit.n_rows
    if fit.n_subjects and fit.transitions is None:
        things, count = "subjects", fit.n_subjects
    rate = (boot.allocation.corrected if boot else allocation_rates(fit)).overall
    basis = "after correcting for bias" if boot else "which is optimistic; --bootstrap corrects it"
    whole = f"{describe.rounded_size(count)} {things}"
    lead = f"An estimated {rate:.1%} of the {whole} are in the right component, {basis}."
    lead = (
        lead
        if model_of(fit).options.n_origins > 1
        else f"One distribution describes all the {things}."
    )
    cautions = Section("", notes=analysis.warnings).html()
    page = "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
            f"<title>{title}</title>",
            f"<style>\n{files(__package__).joinpath('report.css').read_text()}</style>",
            f'</head>\n<body>\n<h1>{title}</h1>\n<p class="lead">{lead}</p>',
            f'<div class="warnings">{cautions}</div>' if cautions else "",
            *_laid_out(_parts(analysis, argv)),
            "</body>\n</html>\n",
        ]
    )
    # A file's name can hold bytes that are not text.
    return page.encode(errors="replace").decode()
