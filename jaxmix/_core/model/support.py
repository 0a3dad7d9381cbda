"""What a component asks of its columns, and the units in which it works on them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..._arrays import Places, at_places, in_order
from ..._records.layout import Layout
from ..._records.measures import Measures, Scaling
from ..._records.options import Options


class Support:
    """The defaults suit any real numbers. The measures are those of the component's own columns."""

    def check_values(self, values: Annotated[np.ndarray, "n d"], layout: Layout, what: str) -> None:
        """Refuse finite values that no component could give."""

    def check_sample(self, measures: Measures, options: Options) -> None:
        """Refuse a sample that no fit could serve."""

    def cures(self, measures: Measures, options: Options) -> list[str]:
        """What to try when every start fails."""
        return []

    def cautions(self, measures: Measures) -> list[str]:
        """What these rows cannot tell about the model."""
        return []

    def n_outcomes(self, measures: Measures) -> float:
        """How many different rows there could be."""
        return np.inf

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        """The working units. By default they are the user's own."""
        d = measures.sample.values.shape[1]
        return Scaling(np.zeros(d), np.ones(d))


@dataclass(frozen=True)
class JointSupport(Support):
    """The support of a whole row. Each group of columns answers for itself."""

    groups: Sequence[tuple[Support, Places]]  # each with the numbers of its columns

    def _each(self, measures: Measures) -> Iterator[tuple[Support, Measures]]:
        return ((own, measures.part(columns)) for own, columns in self.groups)

    def check_values(self, values: np.ndarray, layout: Layout, what: str) -> None:
        for own, columns in self.groups:
            own.check_values(
                at_places(values, layout.places(columns), 1), layout.part(columns), what
            )

    def check_sample(self, measures: Measures, options: Options) -> None:
        for own, part in self._each(measures):
            own.check_sample(part, options)

    def cures(self, measures: Measures, options: Options) -> list[str]:
        found = [cure for own, part in self._each(measures) for cure in own.cures(part, options)]
        if measures.sample.layout.predictors:
            found.append("fewer predictors")
        return list(dict.fromkeys(found))

    def cautions(self, measures: Measures) -> list[str]:
        return [caution for own, part in self._each(measures) for caution in own.cautions(part)]

    def n_outcomes(self, measures: Measures) -> float:
        """There is a table for each value of the regressors, and the total of each is given."""
        cells, tables = math.prod(own.n_outcomes(part) for own, part in self._each(measures)), 1
        if terms := measures.sample.layout.term_places():
            tables = measures.of_terms(terms).sample.count_distinct(10_000)
        return (cells - 1) * tables + 1

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        """The regressors' terms are standardised."""
        layout = measures.sample.layout
        each = [own.scaling(part, options) for own, part in self._each(measures)]
        places = [layout.places(columns) for _, columns in self.groups]
        if layout.panel:
            each, places = [*each, Scaling(np.zeros(2), np.ones(2))], [*places, layout.panel_places]
        if terms := layout.term_places():
            standard = measures.of_terms(terms)
            each, places = [*each, Scaling(standard.centre, standard.sd)], [*places, terms]
        return Scaling(*(in_order(entries, places) for entries in zip(*each, strict=True)))
