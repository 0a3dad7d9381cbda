"""What a family keeps of the one that it is built around."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._arrays import PyTree
from .._core.seam.family import Constants, Factors, Family, Features, Statistics
from .._core.seam.interfaces import Imputer, Shortcuts, Units
from .._records.measures import Measures, Scaling
from .._records.mixture import Components
from .._records.options import Options
from .._records.resolution import Resolution
from .normal.family import Normal


@dataclass(frozen=True)
class AroundNormal(
    Family[Components, Factors, Features, Statistics, Constants],
    Units[Components],
    Shortcuts[Components],
    Imputer[Components],
):
    """Its components begin with means and covariances, under the same models."""

    inner: Family = field(kw_only=True)

    diagonal = property(lambda self: self.inner.diagonal)
    support = property(lambda self: self.inner.support)

    @property
    def normal(self) -> Normal:
        inner = self.inner.normal if isinstance(self.inner, AroundNormal) else self.inner
        assert isinstance(inner, Normal)
        return inner

    def variant(self, incomplete: bool = False, **arithmetic: bool) -> Self:
        inner = self.inner.variant(incomplete, **arithmetic)
        return replace(self, gaps=inner.gaps, inner=inner)

    def scaling(self, measures: Measures, options: Options) -> Scaling:
        return self.normal.scaling(measures, options)

    def rescaled(self, components: Components, scaling: Scaling, back: bool) -> Components:
        return self.inner.units.rescaled(components, scaling, back)

    def resolution(self, measures: Measures, scaling: Scaling) -> Resolution:
        return self.normal.resolution(measures, scaling)

    def constants(
        self, measures: Measures, options: Options, scaling: Scaling, floor: np.ndarray | None
    ) -> PyTree:
        return self.normal.constants(measures, options, scaling, floor)

    def for_sampling(self, components: Components) -> Components:
        return self.inner.shortcuts.for_sampling(components)
