"""Bring a fit's record from any earlier format up to today's.

Each format has only added keys. The oldest pickles held no record, so `record_of` makes one.
"""

from types import SimpleNamespace

import numpy as np

from .._arrays import pick
from .._files import Content
from .._records.mixture import Params, Status
from .._records.sample import NO_CONTAINER

# What a record means where it lacks a key, with the format that added the key.
CONTENT = {"settled": True, "units": {}, "names": (), "roles": {}}  # 2, 7, 9, 9
OPTIONS: Content = {"floored": False, "family": "normal", "prior_for_gaps": False}  # 2, 3, 7
OPTIONS |= {"fixed": ()}  # 8
LAYOUT: Content = {
    "levels": (),
    "givens": (),
    "families": (),
    "covariates": (),
    "predictors": (),
}  # 4, 6
LAYOUT |= {"associations": (), "panel": None}  # 8, 9
FACTS: Content = {"entropy": None, "n_missing": 0, "n_incomplete": 0}  # 3, 4, 4
FACTS |= {"n_left_out": 0, "survey": (), "design_effect": 1.0}  # 6, 5, 7
FACTS |= {"n_subjects": None}  # 9


def _maximum(record: Content) -> Content:
    """Format 1 had no evidence, and doubted only the spurious maxima."""
    return {"evidence": None, "doubtful": record["spurious"]} | record


def _rows(rows: Content) -> Content:
    kind, index = rows.get("container", NO_CONTAINER)
    if (
        kind in ("pandas", "series") and index is None
    ):  # before format 7, an index that only counted
        index = range(len(rows["values"]))
    return {"survey": None} | rows | {"container": (kind, index)}


def migrated(content: Content) -> Content:
    rows = content.get("rows")
    return (
        CONTENT
        | content
        | {
            "options": OPTIONS | content["options"],
            "layout": LAYOUT | content["layout"],
            "facts": FACTS | content.get("facts", {}),
            "fit": _maximum(content["fit"]),
            "maxima": list(map(_maximum, content["maxima"])),
            "rows": rows and _rows(rows),
        }
    )


def _fields(old: SimpleNamespace, *names: str) -> Content:
    return {k: v for k, v in vars(old).items() if k in names or (not names and k != "parts")}


def _entry(maximum: SimpleNamespace, with_sizes: bool = False) -> Content:
    entry = _fields(maximum, "objective", "hits", "spurious", "converged", "n_iter", "evidence")
    if with_sizes:  # without its rows, a fit held these as plain functions of nothing
        weigh = getattr(maximum, "_weigh", None)
        entry |= {"sizes": maximum._count_sizes(), "evidence": weigh and weigh()}
    return entry | maximum.params._asdict()


def _distinct_maxima(old: SimpleNamespace) -> list[Content]:
    """The maxima that the starts of a search reached, highest first and in the user's units."""
    training, (runs, spurious, _) = old._training, old._training.found.parts
    (shares, means, covariances), _, heights, n_iter, status = runs.parts[:5]
    rows, centre, scale = training.sample, training.scaling.centre, training.scaling.scale
    weights = np.ones(len(rows.values)) if rows.weights is None else rows.weights
    jacobian = weights @ (~np.isnan(rows.values[:, :: len(scale)])).sum(1) * np.log(scale).sum()
    means, covariances = (
        means * np.resize(scale, len(centre)) + centre,
        covariances * np.outer(scale, scale),
    )
    evidence, slack = (
        getattr(training, "_evidences", None),
        min(max(1e3 * old._options.tol, 1e-9), 1e-5),
    )
    unordered, found = old._options.init != "given" and rows.labels is None, list[Content]()
    last: dict[bool, tuple[float, Content]] = {}  # the lowest so far, spurious or not
    for i in sorted(np.flatnonzero(status <= Status.ITERATION_LIMIT), key=lambda i: -heights[i]):
        height, entry = last.get(flag := bool(spurious[i]), (np.inf, {}))
        if height - heights[i] > slack:
            order = np.lexsort(means[i].T[::-1]) if unordered else np.s_[:]
            entry = Params(shares[i], means[i].reshape(old.means.shape), covariances[i])._asdict()
            entry = pick(entry, order) | {"hits": 0, "spurious": flag, "n_iter": int(n_iter[i])}
            entry["objective"] = float(heights[i] * weights.sum() - jacobian)
            entry["evidence"] = None if evidence is None else float(evidence[i])
            entry["converged"], last[flag] = (
                bool(status[i] == Status.CONVERGED),
                (heights[i], entry),
            )
            found.append(entry)
        entry["hits"] += 1
    return found


def record_of(old: SimpleNamespace) -> Content:
    """The record of a Fit from the time when a pickle held the package's own private objects."""
    content: Content = {"options": _fields(old._options), "layout": _fields(old._layout)}
    if (training := old._training) is None:
        maxima = [_entry(each, with_sizes=True) for each in (old._maximum, *old.maxima)]
        known: Content = {"facts": vars(old), "starts": _fields(old.starts)}
        return content | known | {"fit": maxima[0], "maxima": maxima[1:]}
    runs, _, redraws = training.found.parts
    status, aside, maxima = runs.parts[4], training.n_set_aside, _distinct_maxima(old)
    starts = {"total": len(status) + aside, "redrawn": int(redraws.sum()), "set_aside": aside}
    starts |= {name: int((status == Status[name.upper()]).sum()) for name in ("empty", "collapsed")}
    chosen = min(maxima, key=lambda entry: abs(entry["objective"] - old.objective))
    chosen |= _entry(old._maximum)
    rows = _fields(
        training.sample, "values", "weights", "labels", "classes", "elements", "rounding"
    )
    known = {"settled": getattr(training, "settled", True), "starts": starts, "rows": rows}
    return content | known | {"fit": chosen, "maxima": maxima}
