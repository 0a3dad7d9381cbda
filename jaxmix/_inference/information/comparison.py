"""Information estimates side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..._display import Displayable, Section
from ..._engine.distributed.processes import together
from ..._errors import FitError, InputError
from ..._fitting.fitted import Fit
from ..._records.mixture import Params
from ..._validation import one_of
from ..common import errors_section, leading_errors, parameter_frame
from .estimates import DEFAULT_DRAWS, DESIGN, METHODS, Estimator, Information

if TYPE_CHECKING:
    from pandas import DataFrame

ILL_CONDITIONED = 1e6


class InformationComparison(Displayable):
    """Several information estimates for one fit. Printing it gives a reading of them."""

    def __init__(self, fit: Fit, estimates: dict[str, Information]) -> None:
        self._fit = fit
        self.information = estimates
        self.standard_errors: dict[str, Params | None] = {
            method: found.standard_errors if found.status == "ok" else None
            for method, found in estimates.items()
        }
        self.condition_numbers = {name: found.condition_number for name, found in estimates.items()}

    @property
    def design_effects(self) -> Params | None:
        """For a survey, each variance over the Hessian's, which takes the rows for independent."""
        design, plain = (self.standard_errors.get(method) for method in (DESIGN, "hessian"))
        if design is None or plain is None:
            return None
        return jax.tree.map(
            lambda a, b: np.where(b > 0, a / np.where(b > 0, b, 1), 1) ** 2, design, plain
        )

    def relative_eigenvalues(
        self, method: str = "outer_product", reference: str = "hessian"
    ) -> np.ndarray:
        """The eigenvalues of reference^-1 method, in increasing order: all 1 if the two agree."""
        one, base = (
            self.information[one_of("method", m, self.information)] for m in (method, reference)
        )
        if method == "sandwich" and one.reason is not None:
            raise FitError(one.reason)
        return np.linalg.eigvalsh(base._root.T @ one._working @ base._root)

    @property
    def reading(self) -> tuple[str, ...]:
        """What the comparison shows, in plain words."""
        lines = [note for found in self.information.values() for note in found._notes()]
        exact = self.standard_errors.get("hessian")
        if exact is None:
            return (*lines, "Without a usable Hessian to compare with, rely on the bootstrap.")
        meanings = {
            "outer_product": "The rows are too few for the large-sample theory, or not normal",
            "sandwich": "The components may not be normal",
            "expected": "This sample is not typical of its own fitted model",
            "separated": "The components overlap, so do not use the separated errors",
        }
        if DESIGN in self.information:
            meanings = {DESIGN: "Report the design's"}
        elif self._fit.family != "normal":
            meanings["outer_product"] = (
                "The rows are too few for the large-sample theory, or the model is wrong"
            )
            meanings["sandwich"] = "The model may be wrong"
        for method, meaning in meanings.items():
            errors = self.standard_errors.get(method)
            if errors is not None and (usual := leading_errors(self._fit, exact)).any():
                ratios = leading_errors(self._fit, errors)[usual > 0] / usual[usual > 0]
                low, high, what = (
                    ratios.min(),
                    ratios.max(),
                    " of the means" * (exact.means is not None),
                )
                verdict = "They agree" if low > 0.8 and high < 1.25 else meaning
                lines.append(
                    f"The {method.replace('_', ' ')} errors{what} are {low:.2f} to "
                    f"{high:.2f} times the Hessian's. {verdict}."
                )
        if self.condition_numbers["hessian"] > ILL_CONDITIONED:
            lines.append("The Hessian is ill conditioned: some combination is barely determined.")
        fewest = self._fit.sizes.min() / (self._fit.n_parameters / self._fit.n_components)
        if fewest < 10:
            lines.append(
                f"The smallest component has {fewest:.1f} rows for each of its parameters. With so "
                "few, check these errors against the bootstrap."
            )
        return tuple(lines)

    def to_frame(self) -> "DataFrame":
        """Every parameter with its standard errors, one column a method."""
        return parameter_frame(self._fit, self._columns)

    @property
    def _columns(self) -> dict[str, Params | None]:
        effects = self.design_effects
        return self.standard_errors | ({} if effects is None else {"design_effect": effects})

    def _sections(self) -> list[Section]:
        rows = []
        for method, found in self.information.items():
            comparable = found.status == "ok" and self.standard_errors.get("hessian") is not None
            ends = self.relative_eigenvalues(method)[[0, -1]] if comparable else (None, None)
            rows.append([method.replace("_", " "), found.status, found.condition_number, *ends])
        headers = ["estimate", "status", "condition number", "least", "greatest"]
        note = "Least and greatest are eigenvalues relative to the Hessian."
        return [
            errors_section(self._fit, self._columns),
            Section("Matrices", headers, rows, [note]),
            Section("Reading", notes=self.reading),
        ]


@together()
def compare_information(
    fit: Fit, *, methods: Sequence[str] = METHODS, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> InformationComparison:
    """Standard errors, relative eigenvalues and condition numbers by each method.

    By default "expected" is left out for a density that cannot be drawn from.
    """
    if isinstance(methods, str) or not methods:
        raise InputError(f"methods must be a list of names from {METHODS}.")
    estimator = Estimator(fit, draws, seed)
    default = methods is METHODS
    if default and not all(kind.drawable for kind in estimator.training.layout.kinds):
        methods = [method for method in METHODS if method != "expected"]
    if default and estimator.surveyed:
        methods = [DESIGN, *methods]
    return InformationComparison(fit, {method: estimator.estimate(method) for method in methods})
