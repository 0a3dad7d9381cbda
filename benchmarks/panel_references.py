"""Eleven fits of public panels, by flexmix, lcmm, LMest and depmixS4, polished in plain NumPy.

The log-likelihoods are the best found from many starts. The errors are from a numerical Hessian,
with any probability of zero held fixed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmix as jm

ITEMS = {"family": "categorical", "time": "t", "transitions": True}


class Reference(NamedTuple):
    file: str
    columns: str
    g: int
    options: dict
    n_parameters: int
    log_likelihood: float
    errors: dict  # of some estimates, by their absolute values

    def rows(self, path):
        table = pd.read_csv(path).rename(columns=str.lower).rename(columns={"center": "id"})
        return table.assign(t2=table.get("t", 0) ** 2)[["id", *self.columns.split()]]

    def fitted(self, path, **options):
        return jm.fit(self.rows(path), self.g, subject="id", **self.options, **options)

    def matched_errors(self, fit):
        """The errors of the fit's estimates that lie nearest to these, and these errors."""
        frame = jm.information(fit).to_frame()
        variances = frame[frame.parameter == "covariance"]  # of which the references give the roots
        sds = variances.estimate**0.5
        estimates, errors = (
            abs(np.r_[frame.estimate, sds]),
            np.r_[frame.standard_error, variances.standard_error / sds / 2],
        )
        nearest = abs(estimates - np.c_[list(self.errors)]).argmin(1)
        return errors[nearest], np.array(list(self.errors.values()))


REFERENCES = {
    1: Reference(
        "panels/paquid",
        "t t2 ist",
        3,
        {"predictors": ["t", "t2"]},
        14,
        -6081.648263,
        {
            0.44528: 0.0375,
            0.10227: 0.0161,
            34.67424: 0.7180,
            3.86125: 1.0725,
            2.16670: 0.3218,
            3.95962: 0.1039,
        },
    ),
    2: Reference(
        "panels/epil",
        "t y",
        4,
        {"predictors": ["t"], "family": "poisson"},
        11,
        -733.683989,
        {2.40805: 0.1199, 4.67720: 0.1334, 1.11796: 0.1218, 3.18726: 0.0973},
    ),
    3: Reference(
        "panels/toenail",
        "t y",
        3,
        {"predictors": ["t"], "family": "categorical"},
        8,
        -575.873955,
        {0.29111: 0.0290, 0.05368: 0.0141, 0.90236: 0.1217, 0.01055: 0.0415, 0.16989: 0.1300},
    ),
    4: Reference(
        "betablocker",
        "deaths total treatment",
        3,
        {
            "predictors": ["treatment"],
            "shared": ["treatment"],
            "family": "binomial",
            "trials": "total",
        },
        6,
        -159.360520,
        {1.60971: 0.0557, 2.83369: 0.0751, 2.25016: 0.0405, 0.25818: 0.0499},
    ),
    5: Reference(
        "panels/paquid",
        "t ist cep male",
        3,
        {"predictors": ["t", "cep", "male"], "shared": ["cep", "male"], "covariance": "tied"},
        11,
        -6077.033513,
        {3.60397: 0.4340, 0.28697: 0.3647, 3.99546: 0.0677},
    ),
    6: Reference(
        "panels/paquid",
        "t ist cep",
        2,
        {"predictors": ["t", "cep"], "shared": ["cep"], "random": ["t"], "covariance": "tied"},
        10,
        -5991.861467,
        {
            0.73132: 0.0618,
            28.74471: 0.6812,
            9.00529: 0.6178,
            3.27949: 0.4975,
            13.51942: 3.8232,
            1.55011: 1.7258,
            0.43989: 0.8031,
            3.42868: 0.0689,
        },
    ),
    7: Reference(
        "panels/marijuana",
        "t y",
        3,
        ITEMS,
        14,
        -658.592408,
        {
            0.91216: 0.0272,
            0.01668: 0.0096,
            0.84171: 0.0185,
            0.01748: 0.0114,
            0.66981: 0.0864,
            0.13191: 0.0798,
        },
    ),
    8: Reference(
        "panels/marijuana",
        "t y",
        2,
        ITEMS | {"transitions": "varying"},
        13,
        -694.707042,
        {0.11006: 0.0248, 0.15190: 0.0300, 0.09008: 0.0274, 0.16115: 0.0388},
    ),
    9: Reference(
        "panels/paquid",
        "ist",
        3,
        {"transitions": True},
        14,
        -6139.084131,
        {19.60400: 0.2860, 26.60267: 0.1956, 33.88542: 0.2531},
    ),
    10: Reference(
        "panels/psid",
        "t birth employed",
        2,
        ITEMS,
        7,
        -6903.645528,
        {0.65506: 0.0146, 0.05365: 0.0044, 0.12814: 0.0090},
    ),
    11: Reference(
        "panels/psid",
        "t birth employed black edu",
        2,
        ITEMS | {"covariates": ["black", "edu"]},
        13,
        -6884.099031,
        {
            0.45527: 0.0800,
            0.18494: 0.1491,
            2.73943: 0.1037,
            0.48776: 0.2001,
            2.00225: 0.1006,
            0.08799: 0.0341,
        },
    ),
}
