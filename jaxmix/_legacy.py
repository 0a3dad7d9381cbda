"""Open pickles that name our old private modules. Those names appear nowhere else.

A pickle now holds only `jaxmix.Fit` and a record in the versioned model format.
"""

import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Self

MODULES = [f"_fitting.{name}" for name in ("result", "training", "search", "batch", "maxima")]
MODULES += [f"_fitting.{name}" for name in ("options", "sample", "scaling", "spurious", "grain")]
MODULES += ["core._chart", "core._types"]
PUBLIC = ("Params", "SpuriousRule")


class _Record(SimpleNamespace):
    """Takes the attributes of any old class, or the fields of any old named tuple."""

    _sizes_at = _evidence = print  # pickles hold these bound methods, which are never called

    def __new__(cls, *parts: object) -> Self:
        record = super().__new__(cls)
        record.parts = parts
        return record


class _Fit:
    def __setstate__(self, state: dict[str, _Record]) -> None:
        """Become today's Fit."""
        from ._fitting.fitted import Fit

        attributes = vars(_converted(SimpleNamespace(**state)))
        self.__class__ = Fit  # type: ignore[assignment]
        vars(self).update(attributes)


def _converted(old: SimpleNamespace) -> object:
    import numpy as np

    from ._files import Content
    from ._fitting.fitted import Fit
    from ._fitting.storage import from_record
    from ._input.problem import Problem
    from ._records.layout import Layout
    from ._records.measures import Scaling
    from ._records.mixture import Mixture, Moments
    from ._records.sample import Sample
    from ._result.model import Training
    from ._result.record import FACTS, MAXIMUM_FIELDS, restored_options
    from ._search.batch import Runs
    from ._search.judging import Search
    from ._search.maxima import Catalogue, Ending

    def fields(record: _Record) -> Content:
        return {name: value for name, value in vars(record).items() if name != "parts"}

    def entry(maximum: _Record) -> Content:
        weigh = getattr(maximum, "_weigh", None)
        known = {"sizes": maximum._count_sizes(), "evidence": weigh and weigh()}
        return (
            {name: getattr(maximum, name) for name in MAXIMUM_FIELDS}
            | maximum.params._asdict()
            | known
        )

    content = {"options": fields(old._options), "layout": fields(old._layout)}
    if old._training is None:
        maxima = {"fit": entry(old._maximum), "maxima": list(map(entry, old.maxima))}
        facts = {
            "facts": {name: getattr(old, name) for name in FACTS},
            "starts": fields(old.starts),
        }
        return from_record({**content, **maxima, **facts})
    training, layout = old._training, Layout(**content["layout"])
    rows = training.sample
    sample = Sample(
        rows.values, layout, rows.weights, rows.labels, rows.classes, rows.elements, rows.rounding
    )
    problem = Problem(sample, restored_options(content["options"]))
    problem.scaling = Scaling(training.scaling.centre, training.scaling.scale)
    ends, *flags = training.found.parts
    params, shares, objective, n_iter, status, *rest = ends.parts
    mixture: Mixture = problem.family.from_moments(Moments(*params))
    found = Search(Runs.of(mixture, shares, objective, n_iter, status, *rest[:1]), *flags)
    ending = Ending(found, training.n_set_aside, getattr(training, "settled", True))
    # The run that the fit came from has its means, in some order.
    means = problem.to_user(mixture).means.reshape(len(status), -1)
    gaps = np.abs(np.sort(means) - np.sort(old.means, None)).max(1)
    chosen = np.lexsort((n_iter != old.n_iter, np.where(found.runs.sound, gaps, np.inf)))[0]
    findings = Catalogue(problem, ending).findings(int(chosen))
    assert not isinstance(findings, Exception)
    return Fit(Training(problem.options, layout, findings, problem))


def _old_name(name: str) -> object:
    if not name[0].isupper():
        raise AttributeError(name)
    if name in PUBLIC:
        return getattr(import_module("jaxmix"), name)
    return _Fit if name == "Fit" else _Record


for _name in MODULES:
    sys.modules[f"jaxmix.{_name}"] = ModuleType(f"jaxmix.{_name}")
    vars(sys.modules[f"jaxmix.{_name}"])["__getattr__"] = _old_name
