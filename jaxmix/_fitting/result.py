"""The Fit: one maximum of one model on one data set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._display import Displayable, Section, data_frame
from .._engine.tiling import require_memory
from .._errors import InputError
from .._validation import seed_value, whole
from ..core._types import Params, Status
from . import describe
from .cautions import cautions
from .density import Joints, likeliest, log_joints, log_totals, normalised, posteriors
from .maxima import Maximum, same_maximum
from .new_rows import checked_priors, matching_rows
from .options import Options
from .sample import Layout
from .simulation import draw_sample
from .training import Training, flat


@dataclass(frozen=True)
class Starts:
    """What became of the starts of a search."""

    total: int
    empty: int
    collapsed: int
    redrawn: int  # CEM starts that emptied a cluster and were drawn afresh
    set_aside: int  # those that fell behind in a race, or did poorly on a subsample


class Fit(Displayable):
    """A fitted normal mixture. Make one with `jm.fit`."""

    def __init__(
        self, maximum: Maximum, options: Options, layout: Layout, training: Training | None
    ) -> None:
        self._maximum, self._options, self._layout = maximum, options, layout
        self._training = training
        self.params: Params = maximum.params
        self.proportions: np.ndarray = self.params.proportions
        self.means: np.ndarray = self.params.means
        self.covariances: np.ndarray = self.params.covariances
        self.objective = maximum.objective
        self.converged = maximum.converged
        self.n_iter = maximum.n_iter
        self.n_components = options.n_components
        self.covariance = options.covariance
        self.method = options.method
        self.columns = layout.columns
        self.environments = layout.environments
        self.status = (Status.CONVERGED if self.converged else Status.ITERATION_LIMIT).label

    @classmethod
    def _at_start(cls, training: Training, start: int) -> "Fit":
        found = training.found
        hits = same_maximum(found, start, np.flatnonzero(found.runs.sound), training.options.tol)
        maximum = training.maximum(start, len(hits))
        return cls(maximum, training.options, training.sample.layout, training)

    @property
    def _trained(self) -> Training:
        if self._training is None:
            raise InputError(
                "This fit holds no training data: it was loaded from a file, or made with "
                "keep_rows=False. Use predict, or fit again from it: "
                "jm.fit(X, g, init=fit.params, covariance=fit.covariance)."
            )
        return self._training

    @cached_property
    def n_rows(self) -> float:
        """The number of rows, or their total weight."""
        total = self._trained.sample.total
        return int(total) if total.is_integer() else total

    @cached_property
    def n_parameters(self) -> int:
        return self._trained.chart.size

    @cached_property
    def classes(self) -> tuple[Any, ...]:
        """The known label that each of the first components stands for."""
        return self._trained.sample.classes

    @cached_property
    def all_classified(self) -> bool:
        """Whether every training row had a known label."""
        return self._trained.sample.all_classified

    @property
    def elements(self) -> tuple[str, ...]:
        """The name of each row, for a fit to a long table."""
        return self._trained.sample.elements

    @property
    def group_means(self) -> np.ndarray:
        """The (g, p) means, averaged over any environments or blocks."""
        return self.means.reshape(self.n_components, -1, self._layout.p).mean(1)

    @property
    def block_effects(self) -> np.ndarray:
        """The (blocks, p) effects of a block design. They sum to zero."""
        if self._layout.means != "additive":
            raise InputError("Only a block design, from jm.fit_treatments, has block effects.")
        return self.means[0] - self.group_means[0]

    @cached_property
    def starts(self) -> Starts:
        training = self._trained
        status, aside = training.found.runs.status, training.n_set_aside
        failed = (int((status == kind).sum()) for kind in (Status.EMPTY, Status.COLLAPSED))
        return Starts(len(status) + aside, *failed, int(training.found.redraws.sum()), aside)  # type: ignore[call-arg]

    @cached_property
    def _likelihoods(self) -> tuple[float, float]:
        """The mixture and the classification log-likelihood."""
        weights, sums = self._trained.sample.row_weights, np.zeros(2)
        for rows, joint in self._trained.joints(self.params):
            sums += np.stack([normalised(joint)[1], joint.max(0)]) @ weights[rows].copy()
        return float(sums[0]), float(sums[1])

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of the mixture, in the user's units."""
        return (
            self._likelihoods[0] if self.method == "cem" or self._options.prior else self.objective
        )

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + self.n_parameters * float(np.log(self.n_rows))

    @cached_property
    def icl(self) -> float:
        """BIC less twice the sum of the logs of each row's largest posterior."""
        return self.bic + 2 * (self._likelihoods[0] - self._likelihoods[1])

    @cached_property
    def posterior(self) -> np.ndarray:
        """The (n, g) posteriors of the training rows. Classified rows keep their labels."""
        return self._posteriors(self._trained.joints(self.params), len(self._trained.sample))

    @cached_property
    def labels(self) -> np.ndarray:
        return likeliest(self._trained.joints(self.params), len(self._trained.sample))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows allocated to each component."""
        return self._trained.count_sizes(self.labels)

    @cached_property
    def maxima(self) -> tuple[Maximum, ...]:
        """The distinct maxima found, highest first. Spurious ones are flagged, and not chosen."""
        return self._trained.maxima

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What deserves a second look, in plain words."""
        return cautions(self._trained, self._maximum)

    @cached_property
    def _doubtful(self) -> bool:
        return self._trained.is_doubtful(self._maximum)

    def at_maximum(self, index: int) -> "Fit":
        """The fit at `maxima[index]`."""
        count = len(self.maxima)
        maximum = self.maxima[whole("The index of a maximum", index, -count, count - 1)]
        return Fit(maximum, self._options, self._layout, self._trained)

    def _posteriors(self, joints: Joints, n: int) -> np.ndarray:
        what = f"Posteriors for {n:,} rows and {self.n_components} components"
        require_memory(8 * n * self.n_components, what, "Call predict_proba on part of the rows.")
        return posteriors(joints, n, self.n_components)

    def predict(self, Y: Any) -> np.ndarray:
        """The likeliest component of each row. A frame's columns are matched by name."""
        values = matching_rows(Y, self._layout)
        return likeliest(log_joints(self.params, values), len(values))

    def predict_proba(self, Y: Any, priors: Any = None) -> np.ndarray:
        """The (n, g) posteriors. `priors`, (g,) or (n, g), stand in for the fitted proportions.

        With two components, (n,) priors are each row's prior for the first.
        """
        values = matching_rows(Y, self._layout)
        shares = None if priors is None else checked_priors(priors, len(values), self.n_components)
        return self._posteriors(log_joints(self.params, values, shares), len(values))

    def score_samples(self, Y: Any) -> np.ndarray:
        """The log of the mixture density at each row."""
        values = matching_rows(Y, self._layout)
        return log_totals(log_joints(self.params, values), len(values))

    def sample(self, n: int, seed: int = 0, *, return_labels: bool = False) -> Any:
        """n rows drawn from the mixture, and with `return_labels` their components too."""
        generator = np.random.default_rng(seed_value(seed))
        values, origins = draw_sample(flat(self.params), whole("n", n), generator)
        values = values.reshape(n, *self._layout.row_shape)
        return (values, origins) if return_labels else values

    def to_frame(self) -> Any:
        """The components as a pandas frame: proportion, size, and each column's mean and SD."""
        names = self._layout.cell_names
        headers = [*(f"mean {name}" for name in names), *(f"sd {name}" for name in self.columns)]
        sds = np.sqrt(np.diagonal(self.covariances, 0, 1, 2))
        rows = zip(self.proportions, self.sizes, flat(self.params).means, sds, strict=True)
        entries = [(i, share, size, *mean, *sd) for i, (share, size, mean, sd) in enumerate(rows)]
        return data_frame(entries, ["component", "proportion", "size", *headers])

    def _sections(self) -> list[Section]:
        return describe.fit_sections(self)
