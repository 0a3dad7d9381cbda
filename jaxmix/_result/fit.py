"""The Fit: one maximum of one model on one data set."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._core.matrices import diagonal_of
from .._core.posteriors import likeliest, log_totals
from .._core.sampling import draw_sample
from .._display import Displayable, Section, data_frame
from .._engine.tiling import require_memory
from .._files import Content, require_known_version
from .._input.arrays import TableLike, is_sharded
from .._input.new_rows import checked_priors
from .._input.shards import like_rows, read_shard
from .._records.sample import Shard
from .._validation import seed_value, whole
from . import describe
from .estimate import Estimate, training_of
from .record import MODEL_VERSION, restore, to_record

if TYPE_CHECKING:
    from pandas import DataFrame


class Fit(Estimate, Displayable):
    """A fitted mixture. Make one with `jm.fit`."""

    def at_maximum(self, index: int) -> "Fit":
        """The fit at `maxima[index]`."""
        count, model = len(self.maxima), training_of(self, sharded=True)
        chosen = self.maxima[whole("The index of a maximum", index, -count, count - 1)]
        return Fit(replace(model, findings=model.findings._replace(chosen=chosen)))

    def _own_rows(self, Y: TableLike) -> tuple[np.ndarray, Shard | None]:
        own, shard = read_shard(Y, "Y") if is_sharded(Y) else (Y, None)
        return self._model.new_rows(own), shard

    def predict(self, Y: TableLike) -> np.ndarray:
        """The likeliest component of each row. A frame's columns are matched by name."""
        values, shard = self._own_rows(Y)
        return like_rows(likeliest(self._model.joints(values), len(values)), shard)

    def predict_proba(self, Y: TableLike, priors: ArrayLike | None = None) -> np.ndarray:
        """The (n, g) posteriors. `priors`, (g,) or (n, g), stand in for the fitted proportions.

        With two components, (n,) priors are each row's prior for the first.
        """
        values, shard = self._own_rows(Y)
        shares = None if priors is None else checked_priors(priors, len(values), self.n_components)
        return like_rows(self._posteriors(self._model.joints(values, shares), len(values)), shard)

    def score_samples(self, Y: TableLike) -> np.ndarray:
        """The log of the mixture density at each row."""
        values, shard = self._own_rows(Y)
        return like_rows(log_totals(self._model.joints(values), len(values)), shard)

    def sample(
        self, n: int, seed: int = 0, *, return_labels: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """n rows drawn from the mixture, and with `return_labels` their components too."""
        model, generator = self._model, np.random.default_rng(seed_value(seed))
        what, cure = (
            f"A sample of {whole('n', n):,} rows",
            "Draw it in parts, with different seeds.",
        )
        require_memory(32 * n * self.means[0].size, what, cure)
        values, origins = draw_sample(model.family, model.mixture, n, generator)
        values = model.family.shaped(values)
        return (values, origins) if return_labels else values

    def to_frame(self) -> "DataFrame":
        """The components as a pandas frame: proportion, size, and each column's mean and SD."""
        names, (shares, means, spreads) = self._model.layout.cell_names, self._model.cloud
        headers = [*(f"mean {name}" for name in names), *(f"sd {name}" for name in self.columns)]
        rows = zip(shares, self.sizes, means, np.sqrt(diagonal_of(spreads)), strict=True)
        entries = [(i, share, size, *mean, *sd) for i, (share, size, mean, sd) in enumerate(rows)]
        return data_frame(entries, ["component", "proportion", "size", *headers])

    def _sections(self) -> list[Section]:
        return describe.fit_sections(self)

    def __getstate__(self) -> tuple[int, Content]:
        """Pickles go through the versioned model format, so they hold no private name."""
        return MODEL_VERSION, to_record(self, with_rows=True)

    def __setstate__(self, state: tuple[int, Content]) -> None:
        require_known_version("This pickle", state[0], MODEL_VERSION)
        restore(self, state[1])


Fit.__module__ = "jaxmix"
