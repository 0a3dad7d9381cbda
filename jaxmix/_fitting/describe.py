"""A fit in words and tables."""

from typing import TYPE_CHECKING

import numpy as np

from .._display import Section, listed, with_error

if TYPE_CHECKING:
    from .result import Fit

COVARIANCE_WORDS = {"VVV": "full", "EEE": "tied", "VVI": "diagonal", "VII": "spherical"}
STRUCTURE_WORDS = {"free": "environments", "additive": "blocks", "constant": "replicates"}
MOST_MAXIMA_SHOWN, MOST_SPURIOUS_SHOWN, MOST_SIZES_SHOWN = 6, 3, 12


def component_names(fit: "Fit") -> list[str]:
    classes = fit.classes if fit.classes != tuple(range(len(fit.classes))) else ()
    return [f"{i} ({classes[i]})" if i < len(classes) else str(i) for i in range(fit.n_components)]


def plural(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def overview(fit: "Fit") -> Section:
    options, layout = fit._options, fit._layout
    words = COVARIANCE_WORDS.get(fit.covariance)
    covariance = f"{words} ({fit.covariance})" if words else fit.covariance
    size = f"{plural(fit.n_rows, 'element' if layout.structured else 'row')}, "
    if layout.structured:
        size += f"{layout.e} {STRUCTURE_WORDS[layout.means]}, "
    prior = f", a prior worth {plural(options.prior, 'row')}" if options.prior else ""
    objective = f"; objective {fit.objective:.3f}" if options.prior or fit.method == "cem" else ""
    notes = [
        f"{size}{plural(layout.p, 'column')}; {covariance} covariances, "
        f"{options.proportions} proportions{prior}",
        f"log-likelihood {fit.log_likelihood:.3f}{objective}; {fit.n_parameters} parameters; "
        f"BIC {fit.bic:.2f}, ICL {fit.icl:.2f}, AIC {fit.aic:.2f} (lower is better)",
        f"{fit.status} after {plural(fit.n_iter, 'iteration')}",
    ]
    title = f"Normal mixture of {plural(fit.n_components, 'component')}, by {fit.method.upper()}"
    return Section(title, notes=notes)


def clusters(fit: "Fit") -> Section:
    """Components across the page, since there are usually fewer of them than columns."""
    layout = fit._layout
    means = fit.group_means
    sds = np.sqrt(np.diagonal(fit.covariances, 0, 1, 2))
    rows = [["size", *fit.sizes], ["proportion", *(f"{share:.4f}" for share in fit.proportions)]]
    for j, name in enumerate(layout.columns):
        rows.append([f"mean {name}", *map(with_error, means[:, j], sds[:, j])])
    rows += [[f"SD {name}", *sds[:, j]] for j, name in enumerate(layout.columns)]
    over = f"Means are averaged over the {STRUCTURE_WORDS[layout.means]}."
    notes = [over] if layout.structured and layout.means != "constant" else []
    return Section("Clusters", ["cluster", *component_names(fit)], rows, notes)


def maxima(fit: "Fit") -> Section:
    found = list(enumerate(fit.maxima))
    spurious = [entry for entry in found if entry[1].spurious]
    genuine = [entry for entry in found if not entry[1].spurious]
    chosen = [entry for entry in found if entry[1].objective == fit.objective][:1]
    shown = dict(spurious[:MOST_SPURIOUS_SHOWN] + genuine[:MOST_MAXIMA_SHOWN] + chosen)
    rows = []
    for index, maximum in sorted(shown.items()):
        marks = {
            "chosen": (index, maximum) in chosen,
            "spurious": maximum.spurious,
            "not converged": not maximum.converged,
        }
        sizes = listed([f"{size:.10g}" for size in maximum.sizes], MOST_SIZES_SHOWN)
        note = ", ".join(word for word, holds in marks.items() if holds)
        evidence = None if maximum.evidence is None else f"{maximum.evidence:.3f}"
        rows.append([index, f"{maximum.objective:.3f}", evidence, maximum.hits, sizes, note])
    starts = fit.starts
    counts = {
        "maxima are not shown": len(found) - len(shown),
        "starts collapsed": starts.collapsed,
        "starts emptied a component": starts.empty,
        "starts were drawn afresh": starts.redrawn,
        "starts fell behind and were set aside": starts.set_aside,
    }
    facts = [
        f"{len(found)} distinct from {plural(starts.total, 'start')}, {len(spurious)} spurious"
    ]
    facts += [f"{count:,} {what}" for what, count in counts.items() if count]
    headers = ["maximum", "objective", "evidence", "hits", "sizes", ""]
    notes, higher = (
        ["; ".join(facts) + "."],
        [m for _, m in spurious if m.objective > fit.objective],
    )
    if higher and not fit._maximum.spurious:
        why = "the evidence is lower" if fit._options.ranked else "the rule flags a component"
        which = f"{len(higher):,} higher maxima were" if higher[1:] else "A higher maximum was"
        notes.append(
            f"{which} passed over as spurious, because {why}. "
            f"The highest is {higher[0].objective:.3f}."
        )
    return Section("Maxima found", headers, rows, notes)


def fit_sections(fit: "Fit") -> list[Section]:
    sections = [overview(fit), clusters(fit), maxima(fit)]
    return sections + ([Section("Warnings", notes=fit.warnings)] if fit.warnings else [])
