"""The job that the tests run on one device, on several, and in two processes."""

import json
import signal
import sys
import threading

import jax
import numpy as np
import oracle

import jaxmix as jm
from jaxmix._engine import devices, workers
from jaxmix._engine.distributed import processes


def answers():
    fit = jm.fit(jm.datasets.hemophilia().data, 2)
    params, X, _ = oracle.random_problem(0, 40_000)
    # Rounded, so that unlike processors hold the same rows.
    large = jm.fit(X.round(5), 2, init=jm.Params(*(part.round(5) for part in params)))
    return {
        "hits": [maximum.hits for maximum in fit.maxima],
        "means": fit.means.tolist(),
        "errors": jm.bootstrap(fit, 200).standard_errors.means.tolist(),
        "large": [large.log_likelihood, *large.means.ravel()],
    }


def many_fits():
    """Work whose results are more than one stack of arrays."""
    X = jm.datasets.hemophilia().data
    design = jm.studies.grid(distance=3, n=75)
    study = jm.studies.standard_errors(design, trials=4, methods=["hessian"])
    fits = jm.fit_many([X, X[1:], X[2:]], 2)
    if jax.process_index() == 0:  # as a script does that prints or saves in one process
        assert all(maximum.evidence < maximum.objective for maximum in fits[0].maxima)
    return {
        "select": jm.select(X, [1, 2], covariance=["VVV", "EEE"]).table.bic.tolist(),
        "many": fits.log_likelihood.tolist(),
        "study": study.coverage.tolist(),
    }


def interrupted_in_the_first(fit, rank):
    """Left to itself, the other process would work for minutes."""
    if rank == 0:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    jm.bootstrap(fit, 1_000_000)


def disagreements(rank):
    """The errors that this process gets when the two differ."""
    X = jm.datasets.hemophilia().data
    fit, errors = jm.fit(X, 2), []
    for call in (
        lambda: jm.fit(X + rank, 2),
        lambda: jm.fit(X, 2, seed=rank),
        lambda: jm.select(X, 2, sample_weight=np.full(75, 1 + rank)),
        lambda: jm.fit_many([X] * (1 + rank), 2),
        lambda: jm.bootstrap(fit, 100, seed=rank),
        lambda: jm.bootstrap(fit.at_maximum(rank), 100),
        lambda: jm.information(fit, ["hessian", "outer_product"][rank]),
        lambda: jm.jackknife(fit) if rank else jm.fit(X, 2),
        lambda: workers.spread(lambda item: jm.fit(X, item).means, [1, 0]),
        lambda: jm.fit(np.where(rank, np.inf, X), 2),
        lambda: jm.bootstrap(fit, 100 * rank),
        lambda: interrupted_in_the_first(fit, rank),
    ):
        try:
            call()
        except (jm.InputError, KeyboardInterrupt) as error:
            errors.append(str(error))
    return errors


def on_unequal_cards(rank):
    X, truth, *_ = jm.datasets.hemophilia()
    devices.describe = lambda _: devices.Device("gpu", (4 << 20, 64 << 20)[rank])
    return jm.bootstrap(jm.fit(X, 2, init=truth), 300).replicates.means[:, 0, 0].tolist()


def on_one_device(placements):
    """The devices that are used when the caller names the last."""
    placements.clear()
    with jax.default_device(jax.devices()[-1]):
        answers()
    return sorted({device.id for each in placements for device in each.device_set})


def main():
    from jaxmix._engine import all_cores, solver
    from jaxmix._inference.resampling import resamples

    if len(sys.argv) > 1:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
        )
    placements, drawn, run_block, draw = [], [], solver.run_block, resamples.Resampler.draw

    def watched_drain(plan, table, shared, *rest, **options):
        if isinstance(shared.part.weights, jax.Array):
            placements.append(shared.part.weights.sharding)
        result = run_block(plan, table, shared, *rest, **options)
        placements.append(result[0].figures.sharding)
        return result

    def watched_draw(self, indices):
        drawn.extend(indices)
        return draw(self, indices)

    solver.run_block, resamples.Resampler.draw = watched_drain, watched_draw
    spans, read = set(), all_cores._read

    def watched_read(*arguments, **options):
        spans.add(tuple(map(int, arguments[-1])))
        return read(*arguments, **options)

    all_cores._read, all_cores.LEAST_SECONDS = watched_read, 0
    report = {"answers": answers(), "replicates": len(drawn), "spans": sorted(spans)}
    report["devices"] = len(
        {next(iter(each.device_set)) for each in placements if len(each.device_set) == 1}
    )
    report["sharded"] = any(not each.is_fully_replicated for each in placements)
    if len(sys.argv) > 1:
        rank = jax.process_index()
        report["answers"] |= many_fits()
        long = processes.from_everyone(lambda: np.arange(3_000_000) + rank)
        report["long"] = [
            bool((each == np.arange(3_000_000) + i).all()) for i, each in enumerate(long)
        ]
        report |= {"errors": disagreements(rank), "cards": on_unequal_cards(rank)}
    else:
        report["named"] = on_one_device(placements)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
