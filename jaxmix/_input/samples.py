"""Read the rows of a sample, with their labels and weights."""

from dataclasses import replace

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._engine.processes import agree, from_everyone
from .._errors import InputError
from .._records.sample import Layout, Sample
from .arrays import TableLike, as_floats, as_matrix, read_numbers, require_finite
from .labels import Labels, encode_labels
from .shards import read_shard


def read_sample(X: TableLike, copy: bool = True) -> Sample:
    values, columns, rounding = read_numbers(X, copy=copy)
    values = as_matrix(values, "X")
    layout = Layout.of(columns, values.shape[1])
    require_finite(values, layout.titles, "X")
    return Sample(values, layout, rounding=rounding)


def read_sharded_sample(X: Array) -> Sample:
    (own, shard), read = read_shard(X, "X"), list[Sample]()
    agree("a sharded sample", X.shape)
    from_everyone(lambda: read.append(read_sample(own, copy=False)))
    return replace(read[0], shard=shard)


def checked_weights(raw: ArrayLike, n: int) -> np.ndarray:
    weights = np.array(as_floats(raw, "sample_weight")[0], float)
    if weights.shape != (n,):
        raise InputError(
            f"sample_weight must have one entry for each of {n} rows, not shape {weights.shape}."
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if bad.size:
        raise InputError(
            f"sample_weight is {weights[bad[0]]} at row {bad[0]}. "
            "Weights are frequencies: finite, and not negative."
        )
    if not weights.any():
        raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
    return weights


def annotated(
    sample: Sample, g: int, known_labels: Labels | None, sample_weight: ArrayLike | None
) -> Sample:
    """The sample with the caller's labels and weights."""
    if sample.shard and not (known_labels is None and sample_weight is None):
        raise InputError("Sharded rows cannot have known_labels or sample_weight. Leave them out.")
    if sample_weight is not None:
        sample = replace(sample, weights=checked_weights(sample_weight, len(sample)))
    if known_labels is not None:
        labels, classes = encode_labels(known_labels, len(sample), "known_labels", g)
        if classes:
            sample = replace(sample, labels=labels, classes=classes)
    return sample
