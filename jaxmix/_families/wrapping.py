"""What a family keeps of the one that it is built around."""

from dataclasses import dataclass, field, replace
from typing import Self

from .._core.family import Constants, Factored, Family, Statistics, View
from .._records.measures import Measures, Scaling
from .._records.mixture import Components
from .._records.options import Options
from .normal.family import Normal


@dataclass(frozen=True)
class AroundNormal(Family[Components, Factored, View, Statistics, Constants]):
    """Its components begin with means and covariances, under the same models."""

    inner: Family = field(kw_only=True)

    unbounded = robust = True
    freedom = property(lambda self: self.inner.freedom)
    diagonal = property(lambda self: self.inner.diagonal)
    common = property(lambda self: self.inner.common)
    unit_free = property(lambda self: self.inner.unit_free)

    @classmethod
    def codes(cls, p: int) -> list[str]:
        return Normal.codes(p)

    @classmethod
    def code_for(cls, covariance: object) -> str:
        return Normal.code_for(covariance)

    @property
    def normal(self) -> Normal:
        inner = self.inner.normal if isinstance(self.inner, AroundNormal) else self.inner
        assert isinstance(inner, Normal)
        return inner

    def _around(self, inner: Family) -> Self:
        return replace(self, code=inner.code, gaps=inner.gaps, inner=inner)

    def tuned(self, careful: bool = False, bounded: bool = False, shared: bool = False) -> Self:
        return self._around(self.inner.tuned(careful, bounded, shared))

    def incomplete(self) -> Self:
        return self._around(self.inner.incomplete())

    def units(self, measures: Measures, options: Options) -> Scaling:
        return self.inner.units(measures, options)

    def rescaled(self, components: Components, scaling: Scaling, back: bool) -> Components:
        return self.inner.rescaled(components, scaling, back)

    def source(self, components: Components) -> Components:
        return self.inner.source(components)
