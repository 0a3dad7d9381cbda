"""The figures of a fit, and the way in to what it holds."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from .._core.numerics import softmax_over_components
from .._core.posteriors import Joints, likeliest, log_joints, posteriors
from .._engine.tiling import require_memory
from .._errors import InputError
from .._input.problem import Problem
from .._input.shards import like_rows, over_shards
from .._records.layout import terms_of
from .._records.maxima import Maximum, Starts
from .._records.mixture import ByColumn, Params, Status
from .cautions import cautions
from .model import Model, Training


class Estimate:
    """The part of a Fit that its summary and its files are made from."""

    def __init__(self, model: Model) -> None:
        self._model, options, maximum = model, model.options, model.findings.chosen
        compact = model.family.table.to_params(model.mixture, compact=True)
        self.proportions: np.ndarray = compact.proportions
        self.means: np.ndarray = compact.means  # None for a density of a whole row
        self.df: np.ndarray | None = getattr(compact, "df", None)
        self.noise_proportion = float(getattr(compact, "noise_proportion", 0))
        self.probabilities = getattr(compact, "probabilities", ByColumn[np.ndarray]())
        self.parameters: dict[str, np.ndarray] = getattr(compact, "parameters", {})
        # (g, 1 + k) log odds against component 0, and (g, p, 1 + k); each with its intercept first.
        self.coefficients: np.ndarray | None = getattr(compact, "coefficients", None)
        self.slopes: np.ndarray | None = getattr(compact, "slopes", None)
        # A panel's: (g, q, q); and (g, g) from and to, or with a first axis of steps.
        self.random_covariances: np.ndarray | None = getattr(compact, "random_covariances", None)
        self.transitions: np.ndarray | None = getattr(compact, "transitions", None)
        self.transition_coefficients: np.ndarray | None = getattr(
            compact, "transition_coefficients", None
        )
        # What the coefficients multiply, after the intercept.
        self.covariates = tuple(terms_of(model.layout.covariates)[1:])
        self.predictors = tuple(terms_of(model.layout.predictors)[1:])
        levels = model.layout.categorical
        self.levels = ByColumn(zip(self.probabilities, levels.values(), strict=True), levels)
        self.objective, self.converged = maximum.objective, maximum.converged
        self.status = (Status.CONVERGED if self.converged else Status.ITERATION_LIMIT).label
        self.n_iter = maximum.n_iter
        self.n_components, self.method = options.n_components, options.method
        families = [kind.source or kind.name for kind in model.layout.kinds]
        by_column = dict(zip(model.layout.columns, families, strict=True))
        self.family = by_column if model.layout.mixed else families[0]
        self.covariance, self.names = options.covariance, model.names
        self.columns, self.environments = model.layout.columns, model.layout.environments
        if isinstance(model, Training) and model.problem.sample.shard:
            # These need every process, and one alone may later print or save the fit.
            _ = self.icl, self.warnings, self.sizes, self.n_missing, self.n_incomplete
            _ = [each.sizes for each in self.maxima]

    @cached_property
    def params(self) -> Params:
        return self._model.findings.chosen.params

    @cached_property
    def covariances(self) -> np.ndarray:
        """(g, p, p). A diagonal model builds them only now. None for a family without any."""
        return self.params.covariances

    @property
    def starts(self) -> Starts:
        return self._model.findings.starts

    @property
    def _problem(self) -> Problem:
        return training_of(self, sharded=True).problem

    def _joints(self) -> Joints:
        return self._problem.joints(self._model.mixture)

    @cached_property
    def n_rows(self) -> float:
        """The number of rows, or their total weight."""
        total = self._problem.sample.total
        return int(total) if total.is_integer() else total

    @cached_property
    def n_subjects(self) -> float | None:
        """The number of a panel's subjects, or their total weight."""
        total = self._model.layout.panel and self._problem.sample.n_units
        return int(total) if total and total.is_integer() else total

    @property
    def n_units(self) -> float:
        """The sample size of the criteria: the number of subjects, or else of rows."""
        return self.n_subjects or self.n_rows

    @cached_property
    def survey_counts(self) -> tuple[int, ...]:
        """The numbers of primary units and of strata, if the rows are a survey's."""
        survey = self._problem.sample.survey
        return (len(survey.strata), len(survey.sizes)) if survey else ()

    @cached_property
    def n_parameters(self) -> int:
        return self._problem.n_parameters

    @cached_property
    def n_missing(self) -> int:
        """The number of missing cells in the training rows, whatever their weights."""
        sample = self._problem.sample
        return int(over_shards(np.array(sample.missing_by_row.sum()), sample))

    @cached_property
    def n_incomplete(self) -> int:
        """The number of rows that have any."""
        sample = self._problem.sample
        return int(over_shards(np.array(np.count_nonzero(sample.missing_by_row)), sample))

    @cached_property
    def n_left_out(self) -> int:
        """The number of rows that lack a covariate or a predictor, and had no part in the fit."""
        return len(self._problem.sample.left_out) if self._model.layout.regressors else 0

    @cached_property
    def classes(self) -> tuple[Hashable, ...]:
        """The known label that each of the first components stands for."""
        return self._problem.sample.classes

    @cached_property
    def all_classified(self) -> bool:
        """Whether every training row had a known label."""
        return self._problem.sample.all_classified

    @property
    def elements(self) -> tuple[str, ...]:
        """The name of each row, for a fit to a long table."""
        return self._problem.sample.elements

    @property
    def group_means(self) -> np.ndarray:
        """The (g, p) means, averaged over any environments or blocks."""
        if self.means is None:
            raise InputError("A density of a whole row has no means. Use fit.parameters.")
        return self.means.reshape(self.n_components, -1, self._model.layout.p).mean(1)

    @property
    def block_effects(self) -> np.ndarray:
        """The (blocks, p) effects of a block design. They sum to zero."""
        if self._model.layout.means != "additive":
            raise InputError("Only a block design, from jm.fit_treatments, has block effects.")
        return self.means[0] - self.group_means[0]

    @cached_property
    def _likelihoods(self) -> tuple[float, float, float]:
        """The mixture and the classification log-likelihood, and the posteriors' entropy."""
        model, sample, sums = self._model, self._problem.sample, np.zeros(3)
        sample = sample.counted if model.layout.panel else sample
        for rows, joint in log_joints(
            model.family, model.mixture, sample.values, labels=sample.labels
        ):
            posterior, totals = softmax_over_components(joint)
            doubts = (posterior * np.minimum(totals - joint, 1e3)).sum(0)  # 0 log 0 is 0
            sums[:2] += totals @ sample.row_weights[rows].copy()
            sums[1:] += (
                np.stack([joint.max(0) - totals, doubts]) @ sample.member_weights[rows].copy()
            )
        return tuple(over_shards(sums, self._problem.sample).tolist())

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of the mixture, in the user's units."""
        return (
            self._likelihoods[0]
            if self.method == "cem" or self._model.options.prior
            else self.objective
        )

    @cached_property
    def design_effect(self) -> float:
        """How many of a survey's rows are worth one independent row; 1 without a survey.

        The criteria divide the log-likelihood and the number of rows by it.
        """
        return self._problem.measures.design_effect

    def _criterion(self, cost: float) -> float:
        return -2 * self.log_likelihood / self.design_effect + self.n_parameters * float(cost)

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(np.log(self.n_units / self.design_effect))

    @property
    def sabic(self) -> float:
        """Sclove's (1987) BIC, adjusted for the sample's size."""
        return self._criterion(np.log((self.n_units / self.design_effect + 2) / 24))

    @property
    def caic(self) -> float:
        """Bozdogan's (1987) consistent AIC."""
        return self.bic + self.n_parameters

    @cached_property
    def entropy(self) -> float | None:
        """1 if every row's cluster is certain, and 0 if all are equally likely for each.

        None for a fit from a file that was saved without it.
        """
        g = self._model.options.n_origins
        members = self.n_rows if self._model.layout.is_chain else self.n_units
        return 1.0 if g == 1 else max(0.0, 1 - self._likelihoods[2] / (members * math.log(g)))

    @cached_property
    def icl(self) -> float:
        """BIC less twice the sum of the logs of each row's largest posterior."""
        return self.bic + 2 * (self._likelihoods[0] - self._likelihoods[1]) / self.design_effect

    @cached_property
    def posterior(self) -> np.ndarray:
        """The (n, g) posteriors of the training rows. Any noise has a last column."""
        sample = self._problem.sample
        return like_rows(self._posteriors(self._joints(), len(sample)), sample.shard)

    @cached_property
    def labels(self) -> np.ndarray:
        sample = self._problem.sample
        return like_rows(self._model.labelled(likeliest(self._joints(), len(sample))), sample.shard)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows allocated to each component; or the subjects, if their rows share one."""
        problem = self._problem
        return (
            self._model.findings.chosen.sizes
            if problem.sample.shard
            else problem.count_sizes(self.labels)
        )

    @cached_property
    def maxima(self) -> tuple[Maximum, ...]:
        """The distinct maxima found, highest first. Spurious ones are flagged, and not chosen."""
        return self._model.findings.listed()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What deserves a second look, in plain words."""
        return cautions(training_of(self, sharded=True))

    def _posteriors(self, joints: Joints, n: int) -> np.ndarray:
        what = f"Posteriors for {n:,} rows and {self.n_components} components"
        require_memory(8 * n * self.n_components, what, "Call predict_proba on part of the rows.")
        return posteriors(joints, n, self._model.options.n_origins)


def model_of(fit: object) -> Model:
    if not isinstance(fit, Estimate):
        reason = getattr(fit, "reason", "Make one with jm.fit.")
        raise InputError(f"Expected a Fit, not a {type(fit).__name__}. {reason}")
    return fit._model


def training_of(fit: object, sharded: bool = False) -> Training:
    """The fit's model with its rows. `sharded` says that the caller can work with sharded rows."""
    model = model_of(fit)
    if not isinstance(model, Training):
        raise InputError(
            "This fit holds no training data: it was loaded from a file, or made with "
            "keep_rows=False. Give it its rows again, with fit.with_rows(X), or when you load it: "
            "jm.load(path, data=X)."
        )
    if model.problem.sample.shard and not sharded:
        raise InputError(
            "This needs all the rows in one process, and they are sharded. Use jm.standard_errors, "
            "or fit a subsample that every process holds."
        )
    return model
