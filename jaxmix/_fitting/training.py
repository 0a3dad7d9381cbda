"""What a Fit remembers of its data and its search."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..core._chart import Chart
from ..core._types import Data, Model, Params, Status
from .batch import Setup, pick
from .climb import TOLERATED_LOSS, precision_loss
from .density import Joints, likeliest, log_joints
from .maxima import Maximum, group_runs
from .options import GIVEN, Options
from .sample import Sample
from .scaling import Scaling, working_data
from .search import Search


def flat(params: Params) -> Params:
    """Means as (..., g, e * p), the form used within."""
    return params._replace(means=params.means.reshape(*params.proportions.shape, -1))


@dataclass(frozen=True, eq=False)
class Training:
    sample: Sample
    options: Options
    scaling: Scaling
    found: Search  # this data set's alone
    n_set_aside: int = 0  # starts on a subsample that were not taken to all the rows

    @cached_property
    def counted(self) -> Sample:
        return self.sample.counted

    @property
    def separate(self) -> bool:
        return self.options.sampling == "separate" and self.sample.labels is not None

    @cached_property
    def chart(self) -> Chart:
        options, layout = self.options, self.sample.layout
        unseen = self.separate and self.sample.all_classified
        model = Model(options.covariance, "em", layout.means, self.separate)
        free = options.proportions == "free" and not unseen
        return Chart(model, options.n_components, layout.e, layout.p, free)

    def data(self) -> Data:
        """The working rows. They are rebuilt on demand, since they are as large as the sample."""
        return working_data(self.counted, self.scaling, self.options)

    def working(self, params: Params) -> Params:
        return self.scaling.to_working(flat(params))

    def setup_near(self, params: Params) -> Setup:
        """How to refit near these parameters."""
        centred = bool(precision_loss(self.working(params)) > TOLERATED_LOSS)
        return Setup(self.options, self.sample.layout, centred)

    def shaped(self, params: Params) -> Params:
        """Flat means in the shape that the user sees."""
        shape = (*params.proportions.shape, *self.sample.layout.row_shape)
        return params._replace(means=params.means.reshape(shape))

    def joints(self, params: Params) -> Joints:
        sample = self.sample
        return log_joints(params, sample.values, labels=sample.labels, separate=self.separate)

    def count_sizes(self, labels: np.ndarray) -> np.ndarray:
        sizes = np.bincount(labels, self.sample.weights, self.options.n_components)
        return sizes.astype(int) if np.array_equal(sizes, sizes.round()) else sizes

    def _sizes_at(self, params: Params) -> np.ndarray:
        return self.count_sizes(likeliest(self.joints(params), len(self.sample)))

    def _ordered(self, params: Params) -> Params:
        """Sort by the means, first column first, all components that nothing else has placed."""
        if self.options.init == GIVEN:
            return params
        g, labels = len(params.proportions), self.counted.labels
        loose = np.arange(g) if labels is None else np.setdiff1d(np.arange(g), labels)
        centres = params.means.reshape(g, -1, self.sample.layout.p).mean(1)
        order = np.arange(g)
        order[loose] = loose[np.lexsort(centres[loose].T[::-1])]
        return pick(params, order)

    def maximum(self, start: int, hits: int) -> Maximum:
        run = pick(self.found.runs, start)
        params = self.shaped(self._ordered(self.scaling.to_user(run.params)))
        return Maximum(
            objective=float(self.scaling.user_objective(run.objective, self.counted)),
            hits=hits,
            spurious=bool(self.found.spurious[start]),
            converged=bool(run.status == Status.CONVERGED),
            n_iter=int(run.n_iter),
            params=params,
            _count_sizes=partial(self._sizes_at, params),
        )

    @cached_property
    def maxima(self) -> tuple[Maximum, ...]:
        groups = group_runs(self.found, self.options.tol)
        return tuple(self.maximum(start, len(members)) for start, members in groups)
