"""The Fit: one maximum of one model on one data set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.posteriors import likeliest, log_totals
from .._core.sampling import draw_sample
from .._display import Displayable, Section, data_frame, listed
from .._engine.tiling import require_memory
from .._errors import InputError, warn
from .._files import Content, require_known_version
from .._input.arrays import TableLike, container_of, is_sharded
from .._input.named import by_name
from .._input.new_rows import blank_rows, checked_priors, regressor_rows
from .._input.options import RowOptions
from .._input.per_row.denominators import ROLES, Sizes
from .._input.per_row.regressors import SIDES, Regressors
from .._input.per_row.subjects import KEYS, new_keys
from .._input.shards import like_rows, read_shard
from .._records.mixture import Mixture
from .._records.sample import Sample, Shard
from .._result import describe
from .._result.estimate import Estimate, training_of
from .._result.imputation import Imputation
from .._result.model import Model, Training
from .._result.record import MODEL_VERSION, restore, to_record
from .._result.tables import Tables, as_array
from .._validation import seed_value, whole
from .refits import drawn_parameters
from .relabelling import relabelled_model
from .rows_again import TrainingOptions, require_same_rows, with_rows_again
from .subjects import likeliest_path, panel_of, subject_frame

if TYPE_CHECKING:
    from pandas import DataFrame


Imputed = TableLike | list[TableLike]


def _checked(given: RowOptions) -> dict[str, Sizes]:
    known = (*ROLES, *SIDES, *KEYS)
    if unknown := sorted(given.keys() - set(known)):
        raise TypeError(f"Unknown keyword {unknown[0]!r}. Rows may be given {listed(known)}.")
    return cast(dict[str, Sizes], dict.fromkeys(known) | given)


def _plausible_mixtures(
    model: Model, count: int, generator: np.random.Generator, needed: bool
) -> list[Mixture]:
    """The parameters for each of `count` imputations: refits, if the fit has its rows.

    They are not `needed` if no cell is missing.
    """
    if needed and isinstance(model, Training) and not model.problem.sample.shard:
        return drawn_parameters(model, count, *generator.spawn(1))
    if needed:
        warn(
            "This fit does not hold all its rows, so the imputations take its parameters as "
            "known, and vary too little for Rubin's rules. Impute from the original fit."
        )
    return [model.mixture] * count


class Fit(Estimate, Displayable):
    """A fitted mixture. Make one with `jm.fit`."""

    def at_maximum(self, index: int) -> "Fit":
        """The fit at `maxima[index]`. Another maximum has other components, and so no names."""
        count, model = len(self.maxima), training_of(self, sharded=True)
        chosen = self.maxima[whole("The index of a maximum", index, -count, count - 1)]
        names = self.names if chosen.objective == self.objective else ()
        return Fit(replace(model, findings=model.findings._replace(chosen=chosen), names=names))

    def relabel(
        self, order: Sequence[int | str] | None = None, names: Sequence[str] | None = None
    ) -> "Fit":
        """The same fit, with its components in another order, or with names.

        Args:
            order: The components' present numbers or names, in the order wanted. The first
                becomes the reference of any log odds, and any noise stays last.
            names: One for each component, in the new order.
        """
        model, facts = relabelled_model(self, order, names)
        fit = Fit(model)
        vars(fit).update(facts)
        return fit

    def with_rows(self, X: TableLike, **given: Unpack[TrainingOptions]) -> "Fit":
        """A fit that holds no rows, given them again. It refuses any rows but its own.

        The columns that the fit was given by name are found in X. Give whatever was not in X as it
        was given to `jm.fit`: `survey`, `sample_weight`, `known_labels`, `covariates` and so on.
        """
        fit = Fit(with_rows_again(self, X, given))
        require_same_rows(self, fit)
        return fit

    def _own_rows(self, Y: TableLike, given: RowOptions) -> tuple[np.ndarray, Shard | None]:
        own, shard = read_shard(Y, "Y") if is_sharded(Y) else (Y, None)
        return self._model.new_rows(own, _checked(given)), shard

    def predict(self, Y: TableLike, **given: Unpack[RowOptions]) -> np.ndarray:
        """The likeliest component of each row, or -1 for noise. Cells may be missing.

        A frame's columns are matched by name. If the model has `exposure`, `trials`, `covariates`
        or `predictors`, or a `subject` and a `time`, they are taken from the frame or from
        keywords, here and in the other methods for new rows. A row that lacks a covariate has the
        mean proportions, and one that lacks a predictor has no responses.
        """
        values, shard = self._own_rows(Y, given)
        return like_rows(
            self._model.labelled(likeliest(self._model.joints(values), len(values))), shard
        )

    def predict_proba(
        self, Y: TableLike, priors: ArrayLike | None = None, **given: Unpack[RowOptions]
    ) -> np.ndarray:
        """The (n, g) posteriors. `priors`, (g,) or (n, g), stand in for the fitted proportions.

        With two components, (n,) priors are each row's prior for the first. Noise counts as a
        last component in both.
        """
        values, shard = self._own_rows(Y, given)
        g = self._model.options.n_origins
        shares = None if priors is None else checked_priors(priors, Y, len(values), g)
        return like_rows(self._posteriors(self._model.joints(values, shares), len(values)), shard)

    def score_samples(self, Y: TableLike, **given: Unpack[RowOptions]) -> np.ndarray:
        """The log of the mixture density of the cells that each row has.

        In a panel, each row has an equal share of its subject's.
        """
        values, shard = self._own_rows(Y, given)
        return like_rows(log_totals(self._model.joints(values), len(values)), shard)

    @cached_property
    def path(self) -> np.ndarray:
        """The states of a panel's rows that are likeliest together, by Viterbi's algorithm."""
        sample = training_of(self).problem.sample
        return likeliest_path(self._model, sample.values, sample.labels)

    @cached_property
    def subjects(self) -> "DataFrame":
        """A pandas frame of a panel's subjects: their classes, posteriors and any own lines."""
        return subject_frame(self._model, training_of(self).problem.sample)

    def predict_path(self, Y: TableLike, **given: Unpack[RowOptions]) -> np.ndarray:
        """As `path`, for new subjects."""
        return likeliest_path(self._model, self._own_rows(Y, given)[0])

    def predict_subjects(self, Y: TableLike, **given: Unpack[RowOptions]) -> "DataFrame":
        """As `subjects`, for new ones."""
        model, values = self._model, self._own_rows(Y, given)[0]
        names = new_keys(panel_of(model), by_name(Y), given, len(values))[1]
        return subject_frame(model, Sample(values, model.layout, subjects=names))

    def impute(
        self,
        Y: TableLike | None = None,
        draws: int | None = None,
        return_sd: bool = False,
        seed: int = 0,
        **given: Unpack[RowOptions],
    ) -> Imputed | tuple[Imputed, TableLike]:
        """The rows with their missing cells filled: an array for an array, a frame for a frame.

        Args:
            Y: By default, the training rows.
            draws: None fills each cell with its mean given the rest of the row, or a category with
                its likeliest level. A number gives that many tables, each drawn under parameters
                of its own: an array (draws, n, p), or a list of frames. They carry the fit's
                uncertainty, so Rubin's rules apply, if the fit has its rows.
            return_sd: Also return each cell's conditional SD, which is zero where it was observed.
                For a category, it is the chance that the likeliest level is wrong.
        """
        model, generator = self._model, np.random.default_rng(seed_value(seed))
        if model.layout.structured:
            raise InputError(
                "Only ordinary rows can be imputed. For an absent cell, take "
                "fit.posterior @ fit.means."
            )
        if Y is None:
            sample = training_of(self).problem.sample
            values, labels, container = sample.values, sample.labels, sample.container
        else:
            Y = by_name(Y)
            values = model.new_rows(Y, _checked(given), imputing=True)
            labels, container = None, container_of(Y)
        gaps, tables = (
            Imputation(model, values, labels, model.mixture),
            Tables(model.layout, container, values, Y),
        )
        if draws is None:
            filled, sd = gaps.expected()
            result: Imputed = tables.filled(filled)
        else:
            require_memory(
                16 * whole("draws", draws) * values.size, f"{draws:,} imputations", "Use fewer."
            )
            mixtures = _plausible_mixtures(model, draws, generator, bool(len(gaps.wanting)))
            drawn = (Imputation(model, values, labels, own).drawn(generator) for own in mixtures)
            each = list(map(tables.filled, drawn))
            result = np.array(each) if isinstance(each[0], np.ndarray) else each
        if not return_sd:
            return result
        return result, tables.figures(sd if draws is None else gaps.expected()[1])

    def sample(
        self, n: int, seed: int = 0, *, return_labels: bool = False, **given: Unpack[RowOptions]
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """n rows drawn from the mixture, and with `return_labels` their components too.

        Exposures, trials and a multinomial's total, which `trials` sets, default to their medians,
        and predictors to their means. Without covariates, every row has the mean proportions.
        A panel's rows need a `subject` each, and a `time` too if its transitions were given times.
        """
        model, generator = self._model, np.random.default_rng(seed_value(seed))
        what = f"A sample of {whole('n', n):,} rows"
        cure = "Draw it in parts, with different seeds."
        require_memory(32 * n * model.family.width, what, cure)
        design = blank_rows(n, model.layout, _checked(given))
        values, origins = draw_sample(model.family, model.mixture, n, generator, design=design)
        values = as_array(model.layout, values)
        return (values, model.labelled(origins)) if return_labels else values

    def _design(self, Y: TableLike | None, **given: Regressors) -> np.ndarray:
        """Rows without cells, (d, n), with those kinds of regressor; by default, the fit's own."""
        if Y is None and all(each is None for each in given.values()):
            rows = training_of(self).problem.sample.values.copy()
        else:
            rows = regressor_rows(self._model.layout, Y, given)
        rows[:, : self._model.layout.p] = np.nan
        return rows.T

    def proportions_at(self, covariates: TableLike | None = None) -> np.ndarray:
        """The (n, g) chances of each component given only a row's covariates.

        By default they are those of the training rows. A row that lacks one gets `proportions`.
        """
        model = self._model
        if not model.layout.covariates:
            raise InputError("The model has no covariates, so every row has fit.proportions.")
        rows = self._design(None, covariates=covariates)
        return model.family.membership.proportions(model.mixture, rows).T

    def expected_response(
        self,
        Y: TableLike | None = None,
        *,
        by_component: bool = False,
        covariates: Regressors = None,
        predictors: Regressors = None,
    ) -> np.ndarray:
        """The (n, p) means of a regression's responses; or `by_component`, the (n, g, p) lines.

        Y holds the predictors and any covariates, and by default is the training rows. Responses
        in it are not used. A count's mean is for one unit of exposure, or one trial. A row that
        lacks a predictor is given its mean, with a warning.
        """
        model = self._model
        if not model.layout.predictors:
            raise InputError("The model has no predictors. Use fit.means, or fit with predictors=.")
        given = {"predictors": predictors} | ({} if by_component else {"covariates": covariates})
        rows, first = self._design(Y, **given), model.layout.panel_places.stop
        if lacking := np.isnan(rows[first : first + len(self.predictors)]).any(0).sum():
            warn(f"{describe.plural(lacking, 'row')} without a predictor took its mean instead.")
        means = model.family.conditional_moments(model.mixture.components, rows)[0]
        lines = model.family.by_column(means.transpose(2, 0, 1))
        if by_component:
            return lines
        return (model.family.membership.proportions(model.mixture, rows).T[..., None] * lines).sum(
            1
        )

    def to_frame(self) -> "DataFrame":
        """The components as a pandas frame: proportion, size, and each column's mean and SD."""
        figures, g = [("proportion", self.proportions), ("size", self.sizes)], self.n_components
        figures += [own[:2] for own in describe.figures(self, by_cell=True)]
        if self.coefficients is not None:
            pairs = zip(("intercept", *self.covariates), self.coefficients[:g].T, strict=True)
            figures += [(f"log odds {term}", own) for term, own in pairs]
        headers, columns = zip(*figures, strict=True)
        return data_frame(
            zip(self._model.origins[:g], *columns, strict=True), ["component", *headers]
        )

    def _sections(self) -> list[Section]:
        return describe.fit_sections(self)

    def __getstate__(self) -> tuple[int, Content]:
        """Pickles go through the versioned model format, so they hold no private name."""
        sources = {kind.name: kind.source for kind in self._model.layout.kinds if kind.density}
        return MODEL_VERSION, to_record(self, with_rows=True) | {"sources": sources}

    def __setstate__(self, state: tuple[int, Content]) -> None:
        require_known_version("This pickle", state[0], MODEL_VERSION)
        restore(self, state[1], state[1].get("sources"))


Fit.__module__ = "jaxmix"
