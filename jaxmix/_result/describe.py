"""A fit in words and tables."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np

from .._core.matrices import diagonal_of
from .._display import Section, briefly, listed, with_error
from .._records.layout import Layout, Regressor, by_coordinate, terms_of
from .._records.options import Options
from .._records.panel import Panel
from .estimate import Estimate, model_of

STRUCTURE_WORDS = {"free": "environments", "additive": "blocks", "constant": "replicates"}
COVARIANCE_WORDS = {"VVV": "full", "EEE": "tied", "VVI": "diagonal", "VII": "spherical"}
DF_WORDS: dict[object, str] = {None: "one df for all", "each": "a df for each"}
MOST_MAXIMA_SHOWN, MOST_SPURIOUS_SHOWN, MOST_SIZES_SHOWN = 6, 3, 12
UNITS = {
    "exposure": "The mean of a count is the rate for one unit of exposure.",
    "trials": "A binomial mean is the probability of success in one trial.",
    "total": "A multinomial mean is that column's share of the row's total.",
}
LINKS = {
    "poisson": "Poisson slopes are on the scale of the log rate.",
    "binomial": "Binomial slopes are on the scale of the log odds.",
    "categorical": "Categorical slopes are of each level's log odds against the first.",
    "ordinal": "Ordinal slopes are of each level's log odds against the one below.",
    "beta": "Beta slopes are on the scale of the mean's logit.",
    "lognormal": "Lognormal slopes are on the scale of the log response.",
    "zero_inflated_poisson": "Zero-inflated slopes are on the scale of the log rate.",
} | {
    name: f"{name.replace('_', ' ').capitalize()} slopes are on the scale of the log mean."
    for name in ("gamma", "exponential", "negative_binomial")
}


def component_names(fit: Estimate) -> list[str]:
    if fit.names:
        return list(map(str, model_of(fit).origins))
    classes = fit.classes if fit.classes != tuple(range(len(fit.classes))) else ()
    names = [f"{i} ({classes[i]})" if i < len(classes) else str(i) for i in range(fit.n_components)]
    return names + (["noise"] if model_of(fit).options.noisy else [])


def first_component(fit: Estimate) -> str:
    """The reference of the log odds."""
    return fit.names[0] if fit.names else "component 0"


def origin_sizes(fit: Estimate) -> list[float]:
    """The rows allocated to each cluster, and then to any noise."""
    rest = round(fit.n_units - fit.sizes.sum().item(), 9)
    return [*fit.sizes.tolist(), *([rest] if model_of(fit).options.noisy else [])]


def rounded_size(size: float, separator: str = ",") -> str:
    """A number of rows, which weights can make fractional."""
    return f"{size:{separator}.0f}" if size >= 10 else f"{size:.2g}"


def plural(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def _model_words(options: Options, layout: Layout) -> str:
    names, code, df = [kind.label for kind in layout.kinds], options.covariance, options.df
    counts = ", ".join(f"{names.count(name)} {name}" for name in sorted(set(names)))
    if not layout.correlated:
        alone = (
            "each row's total given" if "multinomial" in layout.families else "independent columns"
        )
        pairs = [f"{layout.columns[j]} with {layout.columns[k]}" for j, k in layout.associations]
        alone = "a density of the whole row" if layout.kinds[0].row else "items" if pairs else alone
        linked = f" ({briefly(pairs)} associated)" if pairs else ""
        return (counts if layout.mixed else alone) + linked
    words = f"{COVARIANCE_WORDS[code]} ({code})" if code in COVARIANCE_WORDS else code
    tails = DF_WORDS.get(df) or f"{df:g} df"
    words += f" scale matrices, {tails}" if "t" in layout.families else " covariances"
    return f"{counts}; {words}" if layout.mixed else words


def _panel_words(layout: Layout, panel: Panel) -> str:
    if panel.transitions:
        matrices = "one matrix" if panel.transitions == "constant" else "a matrix for each step"
        return f"subjects move between the components, by {matrices}"
    random = briefly([terms_of(layout.predictors)[k] for k in panel.random])
    return "a subject's rows share a component" + f"; random effects: {random}" * bool(random)


def overview(fit: Estimate) -> Section:
    model = model_of(fit)
    options, layout = model.options, model.layout
    size = f"{plural(fit.n_rows, 'element' if layout.structured else 'row')}, "
    if layout.structured:
        size += f"{layout.e} {STRUCTURE_WORDS[layout.means]}, "
    if fit.n_subjects:
        size = f"{plural(fit.n_subjects, 'subject')} with {size}"
    prior = f", a prior worth {plural(options.prior, 'row')}" if options.prior else ""
    objective = f"; objective {fit.objective:.3f}" if options.prior or fit.method == "cem" else ""
    shares = f"{options.proportions} proportions"
    if layout.covariates:
        shares = f"proportions by {briefly([each.name for each in layout.covariates])}"
    notes = [
        f"{size}{plural(layout.p, 'column')}; {_model_words(options, layout)}, {shares}{prior}",
        f"log-likelihood {fit.log_likelihood:.3f}{objective}; {fit.n_parameters} parameters"
        + ("" if fit.entropy is None else f"; entropy {fit.entropy:.3f}"),
        f"BIC {fit.bic:.2f}, ICL {fit.icl:.2f}, AIC {fit.aic:.2f}, SABIC {fit.sabic:.2f}, "
        f"CAIC {fit.caic:.2f} (lower is better)",
        f"{fit.status} after {plural(fit.n_iter, 'iteration')}",
    ]
    if layout.panel:
        notes.insert(1, _panel_words(layout, layout.panel))
    if fit.names and fit.warnings:  # which go by the numbers
        notes.append(f"components: {'; '.join(f'{i} is {x}' for i, x in enumerate(fit.names))}")
    if options.shared:
        notes.insert(1, f"shared by the components: {briefly(list(map(str, options.shared)))}")
    if options.fixed:
        fixed = model.family.table.held(options.n_origins)[0]
        held = [own.name for own in model.family.table.entries(options.n_origins) if own.of(fixed)]
        notes.insert(
            1, f"fixed: {briefly(held or [own.name for own in options.fixed], separator='; ')}"
        )
    if fit.n_missing:
        cells, rows = plural(fit.n_missing, "cell"), plural(fit.n_incomplete, "incomplete row")
        notes.insert(1, f"{cells} missing, in {rows}; fitted as missing at random")
    if fit.n_left_out:
        notes.insert(
            1,
            f"{plural(fit.n_left_out, 'more row')} left out, for a missing covariate or predictor",
        )
    if fit.survey_counts:
        units, strata = fit.survey_counts
        design = f"{units:,} primary units in {strata:,} {'stratum' if strata == 1 else 'strata'}"
        effect = f"the criteria allow for a design effect of {fit.design_effect:.2f}"
        notes.insert(1, f"a survey of {design}; {effect}")
    kind = "Mixture" if layout.mixed else f"{layout.kinds[0].title} mixture"
    count = plural(fit.n_components, "regression" if layout.predictors else "component")
    title = f"{kind} of {count}{' and noise' * options.noisy}"
    return Section(f"{title}, by {fit.method.upper()}", notes=notes)


def _sds(fit: Estimate) -> np.ndarray:
    """The (g, p) SDs, or for t components their scales."""
    model = model_of(fit)
    sds = np.sqrt(diagonal_of(model.moments.spreads))
    return model.family.by_column(by_coordinate(sds, model.family.width)).reshape(len(sds), -1)


class Figure(NamedTuple):
    title: str
    values: Annotated[np.ndarray, "g"]
    column: int | None = None  # for a mean or a probability, the column that it describes


def figures(fit: Estimate, by_cell: bool = False) -> list[Figure]:
    """The components' parameters and SDs. Unless `by_cell`, a unit's rows are averaged over."""
    model, sds, found = model_of(fit), _sds(fit), defaultdict[str, list[Figure]](list)
    layout, table = model.layout, model.family.table
    params, titles = table.to_params(model.mixture, compact=True), defaultdict(list)
    for entry in table.entries(model.options.n_origins, compact=True):
        titles[entry.field, entry.kind, entry.label, entry.place].append(entry.of(params))
    for (field, kind, label, place), values in titles.items():
        title = label if field in ("slopes", "probabilities") else f"{kind} {label}".strip()
        column = place % layout.p if field in ("means", "probabilities") else None
        found["means" if field == "probabilities" else str(field)].append(
            Figure(title, np.array(values), column)
        )
    if layout.structured and not by_cell:
        pairs = enumerate(zip(layout.columns, fit.group_means.T, strict=True))
        found["means"] = [Figure(f"mean {name}", means, j) for j, (name, means) in pairs]
    sized = {each.column for each in layout.denominators}
    spread = layout.correlated if layout.predictors or fit.means is None else range(layout.p)
    rows = found["slopes"] + found["means"]
    for j in (j for j in spread if j not in layout.categorical and j not in sized):
        word = "scale" if layout.families[j] == "t" else "sd"
        rows.append(Figure(f"{word} {layout.columns[j]}", sds[:, j]))
    taken = {row.title for row in rows}  # a density's parameter may be called "sd"
    for own in found["parameters"]:
        rows.append(own._replace(title=f"parameter {own.title}") if own.title in taken else own)
    return rows + found["df"] + found["random_covariances"]


def distinctions(fit: Estimate, i: int, shares: np.ndarray, most: int = 3) -> list[str]:
    """The means and probabilities in which component i lies farthest from the whole, in SDs."""
    layout, sds, found = model_of(fit).layout, _sds(fit), dict[int, tuple[float, str]]()
    for title, values, j in figures(fit) if len(shares) > 1 and not layout.predictors else ():
        if j is None:
            continue
        whole = shares @ values
        if j in layout.categorical:  # of whose levels the one that is commoner here is named
            gap = (values[i] - whole) / np.sqrt(whole * (1 - whole) + 1e-12)
            words = f"{title} {values[i]:.0%} ({whole:.0%})"
        else:
            gap = abs(values[i] - whole) / np.sqrt(
                shares @ (sds[:, j] ** 2 + (values - whole) ** 2)
            )
            digits = max(0, 1 - int(np.floor(np.log10(sds[:, j].mean() + 1e-12))))
            words = f"{title} {values[i]:z,.{digits}f} ({whole:z,.{digits}f})"
        found[j] = max(found.get(j, (0, "")), (gap, words))
    return [words for gap, words in sorted(found.values(), reverse=True)[:most] if gap > 0]


def components(fit: Estimate) -> Section:
    """Components across the page, since there are usually fewer of them than columns."""
    model, sds = model_of(fit), _sds(fit)
    layout, noise = model.layout, [fit.noise_proportion] if model.options.noisy else []
    rows: list[list[object]] = [["size", *(rounded_size(size, "") for size in origin_sizes(fit))]]
    rows.append(["proportion", *(f"{share:.4f}" for share in (*fit.proportions, *noise))])
    for title, values, j in figures(fit):
        shown: Iterable[object] = values
        if j in layout.categorical:
            shown = map("{:.4f}".format, values)
        elif j is not None:
            shown = map(with_error, values, sds[:, j])
        elif title.startswith("sd "):
            title = f"SD {title[3:]}"
        rows.append([title, *shown, *[None] * len(noise)])
    over = f"Means are averaged over the {STRUCTURE_WORDS[layout.means]}."
    notes = [over] if layout.structured and layout.means != "constant" else []
    units = {UNITS[layout.kinds[each.column].out_of] for each in layout.denominators}
    if "ordinal" in layout.families:
        units.add("An ordinal mean is that of the levels' numbers, which count from 0.")
    if layout.predictors:
        units = {LINKS[name] for name in layout.families if name in LINKS}
        notes = references(layout.predictors)
    if layout.is_chain:
        notes.append("Sizes count rows. The proportions are those of subjects at the first wave.")
    elif layout.panel:
        notes.append("Sizes and proportions count subjects.")
    return Section(
        "Components", ["component", *component_names(fit)], rows, [*notes, *sorted(units)]
    )


def references(regressors: Iterable[Regressor]) -> list[str]:
    named = [f"{each.name} = {each.levels[0]}" for each in regressors if each.levels]
    return [f"The reference is {'; '.join(named)}."] if named else []


def membership(fit: Estimate) -> list[Section]:
    if fit.coefficients is None:
        return []
    covariates = model_of(fit).layout.covariates
    rows = [
        [term, *own] for term, own in zip(terms_of(covariates), fit.coefficients.T, strict=True)
    ]
    over = "subjects" if fit.n_subjects else "rows"
    notes = [f"The proportions above are means over the {over}.", *references(covariates)]
    return [
        Section(
            f"Log odds of each component against {first_component(fit)}"
            + ", at the first wave" * (fit.transitions is not None),
            ["component", *component_names(fit)],
            rows,
            notes,
        )
    ]


def transitions(fit: Estimate) -> list[Section]:
    """The chances of each move, and under covariates their log odds."""
    if fit.transitions is None:
        return []
    names, layout, g = component_names(fit), model_of(fit).layout, fit.n_components
    steps = [[k] for k in range(len(fit.transitions))] if fit.transitions.ndim == 3 else [[]]
    headers = ["step"] * len(steps[0]) + ["from"]
    origins = [[*step, name] for step in steps for name in names]
    chances = zip(origins, fit.transitions.reshape(-1, g), strict=True)
    rows = [[*origin, *map("{:.4f}".format, own)] for origin, own in chances]
    notes = ["These are at the means of the covariates."] * bool(layout.covariates)
    found = [Section("Transitions", [*headers, *(f"to {name}" for name in names)], rows, notes)]
    if (odds := fit.transition_coefficients) is None:
        return found
    rows = [
        [*origin, names[j], *own[j]]
        for k, (origin, own) in enumerate(
            zip(origins, odds.reshape(len(origins), g, -1), strict=True)
        )
        for j in range(g)
        if j != k % g
    ]
    headers += ["to", *terms_of(layout.covariates)]
    return [*found, Section("Log odds of moving against staying", headers, rows)]


def maxima(fit: Estimate) -> Section:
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
        sizes = listed([rounded_size(size, "") for size in maximum.sizes], MOST_SIZES_SHOWN)
        note = ", ".join(word for word, holds in marks.items() if holds)
        evidence = None if maximum.evidence is None else f"{maximum.evidence:.3f}"
        rows.append([index, f"{maximum.objective:.3f}", evidence, maximum.hits, sizes, note])
    starts = fit.starts
    counts = {
        "collapsed": starts.collapsed,
        "emptied a component": starts.empty,
        "drawn afresh": starts.redrawn,
        "set aside for falling behind": starts.set_aside,
    }
    facts = [
        f"{len(found)} distinct from {plural(starts.total, 'start')}, {len(spurious)} spurious"
    ]
    if len(found) > len(shown):
        facts.append(f"{len(found) - len(shown):,} not shown")
    if (starts.independent or 0) > 1:
        share = f"{starts.agreeing:,} of {starts.independent:,}"
        peers = (
            ", or one as good,"
            if (starts.agreeing or 0) > model_of(fit).findings.chosen.hits
            else ""
        )
        facts.append(f"the best{peers} was found from {share} independent starts")
    facts += [f"{plural(count, 'start')} {what}" for what, count in counts.items() if count]
    headers = ["maximum", "objective", "evidence", "hits", "sizes", ""]
    notes = ["; ".join(facts) + "."]
    higher = [m for _, m in spurious if m.objective > fit.objective]
    if higher and not model_of(fit).findings.chosen.spurious:
        why = (
            "the evidence is lower"
            if model_of(fit).options.ranked
            else "the rule flags a component"
        )
        which = f"{len(higher):,} higher maxima were" if higher[1:] else "A higher maximum was"
        notes.append(
            f"{which} passed over as spurious, because {why}. "
            f"The highest is {higher[0].objective:.3f}."
        )
    return Section("Maxima found", headers, rows, notes)


def fit_sections(fit: Estimate) -> list[Section]:
    sections = [overview(fit), components(fit), *membership(fit), *transitions(fit), maxima(fit)]
    return sections + ([Section("Warnings", notes=fit.warnings)] if fit.warnings else [])
