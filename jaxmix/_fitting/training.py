"""What a Fit remembers of its data and its search."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..core._chart import Chart
from ..core._types import Data, Model, Params, Status
from .batch import Pool, Runs, Setup, pick
from .bounds import Shortfall, held_directions
from .climb import TOLERATED_LOSS, precision_loss
from .density import Joints, likeliest, log_joints, posteriors
from .grain import Grain, in_working_units, measure_grain
from .judging import needles, weigh
from .maxima import Maximum, group_runs
from .options import GIVEN, Options
from .sample import Sample
from .scaling import Scaling, measure, working_data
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
    n_set_aside: int = 0  # starts that lost a race, or were not taken from a subsample to all rows
    measured: Grain | None = None
    settled: bool = True  # False if the default search was still improving when it stopped

    @cached_property
    def grain(self) -> Grain:
        """In working units."""
        if self.measured is not None:
            return self.measured
        grain = measure_grain(self.counted, measure(self.counted))
        return in_working_units(grain, self.scaling.scale, self.options.ridge)

    def held(self, params: Params) -> dict[int, np.ndarray]:
        """The directions, in working units, in which each component rests on the floor."""
        if not self.options.floored:
            return {}
        return held_directions(self.working(params), self.grain.floor, self.options.family)

    def shortfalls(self, params: Params) -> dict[int, Shortfall]:
        """For each component that rests on the floor."""
        sample, held, found = self.sample, self.held(params), {}
        if not held:
            return {}
        shares = posteriors(self.joints(params), len(sample), len(params.means))
        for i, directions in held.items():
            rows = np.flatnonzero(shares[:, i] > 1e-12)
            offsets = (sample.values[rows] - params.means[i].ravel()) / self.scaling.cell_scale
            along = np.nan_to_num(offsets).reshape(len(rows), -1, sample.layout.p) @ directions
            weights = shares[rows, i] * sample.row_weights[rows]
            cells = weights @ sample.present[rows]
            values, turn = np.linalg.eigh(
                np.einsum("n,ner,nes->rs", weights, along, along) / cells.sum()
            )
            found[i] = Shortfall(
                directions @ turn, np.where(values < 1e-9, 1, np.maximum(1 - values, 0)), cells
            )
        return found

    def _for_judging(self, runs: Runs) -> tuple[Setup, Pool, Runs, np.ndarray]:
        pool = Pool(Data(), Data(), np.array([self.counted.total]), self.grain)
        return Setup(self.options, self.sample.layout), pool, runs, np.zeros(len(runs.status), int)

    @cached_property
    def _evidences(self) -> np.ndarray:
        per_row = weigh(*self._for_judging(self.found.runs)) * self.grain.unit / self.counted.total
        return self.scaling.user_objective(per_row, self.counted) / self.grain.unit

    def _evidence(self, start: int) -> float:
        return float(self._evidences[start])

    def is_doubtful(self, maximum: Maximum) -> bool:
        """Whether it is spurious, or was chosen only because no other was any better."""
        if maximum.spurious or not self.options.ranked:
            return maximum.spurious
        return bool(needles(*self._for_judging(pick(self.found.runs, [maximum._start])))[0])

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
        return Setup(self.options, self.sample.layout, centred, bounded=bool(self.held(params)))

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
            _weigh=partial(self._evidence, start),
            _start=start,
        )

    @cached_property
    def maxima(self) -> tuple[Maximum, ...]:
        groups = group_runs(self.found, self.options.tol)
        return tuple(self.maximum(start, len(members)) for start, members in groups)
