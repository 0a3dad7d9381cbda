"""The job that the tests run on one device, on several, and in two processes."""

import json
import sys

import jax
import oracle

import jaxmix as jm


def answers():
    fit = jm.fit(jm.datasets.hemophilia().data, 2)
    params, X, _ = oracle.random_problem(0, 40_000)
    large = jm.fit(X, 2, init=jm.Params(*params))
    return {
        "hits": [maximum.hits for maximum in fit.maxima],
        "means": fit.means.tolist(),
        "errors": jm.bootstrap(fit, 200).standard_errors.means.tolist(),
        "large": [large.log_likelihood, *large.means.ravel()],
    }


def main():
    from jaxmix._engine import solver
    from jaxmix._inference import resamples

    if len(sys.argv) > 1:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
        )
    placements, drawn, drain, draw = [], [], solver.drain, resamples.Resampler.draw

    def watched_drain(plan, queue, starts, shared, *rest):
        placements.append(shared.weights.sharding)
        return drain(plan, queue, starts, shared, *rest)

    def watched_draw(self, indices):
        drawn.extend(indices)
        return draw(self, indices)

    solver.drain, resamples.Resampler.draw = watched_drain, watched_draw
    report = {"answers": answers(), "replicates": len(drawn)}
    report["devices"] = len(
        {next(iter(each.device_set)) for each in placements if len(each.device_set) == 1}
    )
    report["sharded"] = any(not each.is_fully_replicated for each in placements)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
