"""One large fit: in one process, or in two that each hold half of the rows.

Arguments: the number of rows, and for two processes the coordinator's address and the rank.
"""

import json
import pickle
import sys
import warnings

import jax
import numpy as np

import jaxmix as jm

MEANS = np.array([[0.0, 0, 0], [3, 1, 0], [40, 40, 40]])


def half(n, rank):
    """The first half is nearly all of one cluster, and the second holds a rare one."""
    generator = np.random.default_rng(rank)
    classes = (generator.random(n // 2) < (0.05, 0.8)[rank]).astype(int)
    classes[: 6 * rank] = 2
    return MEANS[classes] + generator.standard_normal((n // 2, 3))


def sharded(own):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    by_rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
    with jax.enable_x64(True):
        return jax.make_array_from_process_local_data(by_rows, own)


def last_rows(entries):
    own = entries.addressable_data(0) if isinstance(entries, jax.Array) else entries
    return np.asarray(own)[-5:].tolist()


def refusals(X, fit, rank):
    spoiled, messages = half(100, rank), []
    spoiled[7, 1] = np.nan if rank else 0
    for call in (
        lambda: jm.fit(sharded(spoiled), 2, missing="refuse"),
        lambda: jm.bootstrap(fit),
        lambda: jm.select(X),
        lambda: jm.fit(X, 2, sample_weight=np.ones(len(X))),
        lambda: jm.fit(sharded(half(100 + 2 * rank, rank)), 2),
    ):
        try:
            call()
        except jm.InputError as error:
            messages.append(str(error))
    return messages


def main(n, address=None, rank=1):
    warnings.simplefilter("ignore", jm.FitWarning)
    n, rank = int(n), int(rank)
    if address:
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    X = sharded(half(n, rank)) if address else np.vstack([half(n, 0), half(n, 1)])
    fit = jm.fit(X, 3)
    report = {
        "figures": [fit.n_rows, fit.log_likelihood, fit.bic, fit.icl],
        "sizes": fit.sizes.tolist(),
    }
    report |= {"means": fit.means.tolist(), "errors": jm.standard_errors(fit).means.tolist()}
    if rank:  # none of this may wait for the other process
        assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
        report |= {"scores": last_rows(fit.score_samples(X)), "posterior": last_rows(fit.posterior)}
    report["restarted"] = jm.fit(X, 3, init=fit.params).log_likelihood
    holed = [half(n, 0), half(n, 1)]
    holed[1][100:5000:7, 2] = np.nan  # only one process sees a gap
    gaps = jm.fit(sharded(holed[rank]) if address else np.vstack(holed), 3, init=fit.params)
    report["gaps"] = [gaps.log_likelihood, gaps.n_missing]
    report["refusals"] = refusals(X, fit, rank) if address else []
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
