"""Rows that are sharded between processes, so that none holds them all."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._arrays import concatenate
from .._engine.distributed.processes import from_everyone
from .._engine.programs import numerical_scope
from .._errors import InputError
from .._records.sample import Sample, Shard

SUMMARY_ROWS = 1 << 16


def read_shard(X: Array, what: str) -> tuple[np.ndarray, Shard]:
    """This process's rows. JAX's arrays cannot change, so a single piece is not copied."""
    pieces = {piece.index[0].indices(len(X))[:2]: piece.data for piece in X.addressable_shards}
    spans = tuple(sorted(pieces))
    own = sum(stop - start for start, stop in spans)
    whole_rows = all(piece.shape[1:] == X.shape[1:] for piece in pieces.values())
    if not (
        isinstance(X.sharding, NamedSharding) and whole_rows and own * jax.process_count() == len(X)
    ):
        raise InputError(
            f"{what} must be sharded by its rows alone, with an equal share in each process. Make "
            "it with jax.make_array_from_process_local_data and a NamedSharding."
        )
    arrays = [np.asarray(pieces[span]) for span in spans]
    by_rows = X.sharding.update(spec=PartitionSpec(X.sharding.spec[0]))
    return np.concatenate(arrays) if arrays[1:] else arrays[0], Shard(len(X), spans, by_rows)


def like_rows(values: np.ndarray, shard: Shard | None) -> np.ndarray:
    """Shard an array with an entry for each row as the rows were, if they were."""
    if shard is None:
        return values
    cuts = np.cumsum([stop - start for start, stop in shard.spans])[:-1]
    pieces = dict(zip(shard.spans, np.split(values, cuts), strict=True))

    def piece(index: tuple[slice, ...] | None) -> np.ndarray:
        return pieces[cast(tuple[slice, ...], index)[0].indices(shard.n_rows)[:2]]

    with numerical_scope():
        whole = jax.make_array_from_callback(
            (shard.n_rows, *values.shape[1:]), shard.sharding, piece
        )
    return cast(np.ndarray, whole)


def over_shards(part: np.ndarray, sample: Sample) -> np.ndarray:
    """A sum over all the rows, from this process's part of it."""
    return part if sample.shard is None else np.sum(from_everyone(lambda: part), 0)


def summary_of(sample: Sample) -> Sample:
    """Rows that stand for a sharded sample in every process: some at random, and the extremes."""
    n, shard = sample.n_rows, cast(Shard, sample.shard)
    ends = [
        shard.places(
            np.array([np.fmin(column, np.inf).argmin(), np.fmax(column, -np.inf).argmax()])
        )
        for column in sample.values.T
    ]
    some = np.random.default_rng(0).choice(n, min(n, SUMMARY_ROWS), replace=False)
    return rows_of(sample, np.union1d(some, from_everyone(lambda: np.ravel(ends))))


def rows_of(sample: Sample, rows: np.ndarray) -> Sample:
    """Some rows, in increasing order. Those of a sharded sample are fetched to every process."""
    if sample.shard is None:
        return sample.take(rows)
    pieces, first = [], 0
    for start, stop in sample.shard.spans:
        mine = rows[(rows >= start) & (rows < stop)]
        pieces.append((mine, sample.values[mine - start + first]))
        first += stop - start
    places, values = concatenate(from_everyone(lambda: concatenate(pieces)))
    return replace(sample, values=values[places.argsort()], shard=None)
