"""Run each case in a process of its own, and print the results as Markdown tables."""

import argparse
import os
import sys

import jax
from tabulate import tabulate

import jaxmix

from . import (
    ablation,
    covariates,
    coverage,
    defaults,
    densities,
    families,
    family_search,
    first_answers,
    gpu,
    hosts,
    large_fits,
    large_searches,
    lockstep,
    own_models,
    panels,
    search_quality,
    small_fits,
    trust,
    whole_jobs,
)
from .harness import Row, SkippedError, in_fresh_process

CASES = {
    "replicates-hemophilia": (small_fits.replicates, "hemophilia"),
    "replicates-iris": (small_fits.replicates, "iris"),
    "replicates-stamps": (small_fits.replicates, "stamps"),
    "restarts-hemophilia": (small_fits.restarts, "hemophilia"),
    "restarts-iris": (small_fits.restarts, "iris"),
    "single-fit": (small_fits.single_fit,),
    "step-long": (large_fits.em_step, 2**20, 8, 8, "full", 15),
    "step-wide-full": (large_fits.em_step, 50_000, 50, 10, "full", 2),
    "step-wide-diag": (large_fits.em_step, 50_000, 50, 10, "diag", 2),
    "step-embeddings": (large_fits.em_step, 20_000, 768, 50, "diag", 2),
    "step-128-columns": (large_fits.em_step, 20_000, 128, 10, "full", 2.5),
    "step-100-clusters": (large_fits.em_step, 100_000, 2, 100, "full", 30),
    "step-share": (large_fits.step_share,),
    "step-families": (families.steps,),
    "step-density": (densities.poisson_steps,),
    "refits-gamma": (densities.gamma_refits,),
    "refits-censored": (own_models.censored_refits,),
    "step-constraints": (own_models.steps,),
    **{
        f"own-search-{kind}": (own_models.search, kind)
        for kind in ("fixed", "shared", "row", "ordinal", "associations")
    },
    **{
        f"own-search-{kind}": (own_models.search, kind, range(100, 110))
        for kind in ("effects", "counts")
    },
    **{
        f"own-tests-{kind}": (own_models.tests, kind)
        for kind in ("normal", "censored", "ordinal", "survey")
    },
    "panel-references": (panels.references,),
    "panel-refits": (panels.refits,),
    "panel-starts": (panels.starts,),
    **{f"panel-growth-{kind}": (panels.growth, kind) for kind in panels.OPTIONS},
    **{f"panel-coverage-{kind}": (panels.coverage, kind) for kind in panels.OPTIONS},
    **{
        f"panel-search-{kind}-{family}": (panels.search, kind, family)
        for kind in panels.OPTIONS
        for family in ("normal", "poisson", "categorical")[: 1 if kind == "growth" else 3]
    },
    "refits-gaps": (families.refits, "gaps"),
    "refits-t": (families.refits, "t"),
    "refits-noise": (families.refits, "noise"),
    "classes-restarts-carcinoma": (families.class_restarts, "carcinoma"),
    "classes-restarts-survey": (families.class_restarts, "survey"),
    "classes-test-carcinoma": (families.class_test, "carcinoma"),
    "classes-test-survey": (families.class_test, "survey"),
    "covariates-heights": (covariates.heights,),
    "covariates-restarts": (covariates.restarts,),
    "regression-refits": (covariates.regression_refits,),
    "regression-search": (covariates.regression_search, range(100, 190)),
    **{f"regression-coverage-{n}": (covariates.coverage, n) for n in (100, 300)},
    "stepwise-bootstrap": (covariates.stepwise_bootstrap,),
    **{
        f"stepwise-coverage-{s}-{n}": (covariates.stepwise_coverage, s, n)
        for s in (0.7, 0.8, 0.9)
        for n in (500, 2000)
    },
    **{f"outcomes-{match}": (defaults.outcomes, match) for match in (0.79, 0.87, 0.95)},
    "survey-weighted": (defaults.surveys, False),
    "survey-clustered": (defaults.surveys, True),
    "sparse-gaps": (defaults.gaps,),
    "search-quality": (search_quality.quality,),
    "search-seeds": (search_quality.seeds,),
    "search-ablation": (ablation.losses, range(200, 240)),
    "lockstep-fit-many": (lockstep.cores, "fit_many"),
    "lockstep-select": (lockstep.cores, "select"),
    "misses-tuning": (search_quality.misses, "TUNING"),
    "misses-held-out": (search_quality.misses, "HELD_OUT"),
    "misses-tied": (search_quality.misses, "TIED_HELD_OUT"),
    "misses-families": (family_search.misses, range(100, 112)),
    "intervals": (trust.interval_speed,),
    "coverage-truth": (trust.coverage, (50, 100, 300, 1000)),
    **{
        f"coverage-search-{k}-{n}": (coverage.normal, name, n)
        for k, name in enumerate(trust.POPULATIONS, 1)
        for n in (100, 300)
    },
    **{
        f"coverage-family-{name.split()[0].lower()}-{n}": (coverage.family, name, n)
        for name in ("t", "gaps", "Poisson", "binary items", "levels")
        for n in (200, 1000)
    },
    "coverage-survey": (coverage.survey,),
    "intervals-search": (coverage.search_speed,),
    **{
        f"ratio-size-{kind}": (coverage.test_size, kind)
        for kind in ("normal", "rated", "categorical")
    },
    "test-size": (trust.rejections_when_normal,),
    "test-power": (trust.rejections_when_not,),
    **{f"first-{name}": (first_answers.against_peer, name) for name in first_answers.JOBS},
    "select-iris": (lockstep.selection, "iris"),
    "select-wide": (lockstep.selection, "wide"),
    "select-sonar": (lockstep.selection, "sonar"),
    "study": (whole_jobs.celeux_govaert,),
    "large-diag": (large_searches.against_one_start, 100_000, 128, 100, "diag"),
    "large-full": (large_searches.against_one_start, 50_000, 64, 20, "full"),
    "large-patches": (large_searches.patches, 50_000, 8, 20, "full"),
    "large-rare": (large_searches.rare_clusters,),
    "large-families": (large_searches.families,),
    "large-select": (large_searches.selection,),
    "large-growth": (large_searches.growth,),
    "information-20": (large_fits.wide_information, 10_000, 20, 4),
    "information-40": (large_fits.wide_information, 10_000, 40, 3),
    "growth": (large_fits.growth,),
    "wide-growth": (large_fits.wide_growth,),
    "hosts": (hosts.two_processes,),
    "memory-information": (large_fits.information_memory,),
    "memory-bootstrap": (large_fits.bootstrap_memory,),
    "memory-shapes": (defaults.many_shapes,),
    "interruption": (whole_jobs.interruption,),
}


def _run(name, rehearse):
    """Print a case's results, and say whether its answers were right."""
    if name == "gpu":
        return gpu.prove(rehearse)
    rows = in_fresh_process(*CASES[name])
    print(tabulate(rows, Row._fields, "github", disable_numparse=True), flush=True)
    return all(row.verdict != "ANSWERS DIFFER" for row in rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = [*CASES, "gpu"]
    parser.add_argument("cases", nargs="*", help=f"names or their beginnings: {', '.join(known)}")
    parser.add_argument("--rehearse", action="store_true", help="run gpu's cases small, on a CPU")
    arguments = parser.parse_args()
    names = [name for name in known if name.startswith(tuple(arguments.cases) or ("",))]
    if not names:
        parser.error("no case has such a name")
    print(f"jaxmix {jaxmix.__version__}, JAX {jax.__version__}, {os.cpu_count()} cores")
    passed = True
    for name in names:
        print(f"\n### {name}\n", flush=True)
        try:
            passed &= _run(name, arguments.rehearse)
        except SkippedError as reason:
            print(f"Skipped: {reason}.")
    sys.exit(0 if passed else "Some cases failed, or their answers differ from a peer's.")


if __name__ == "__main__":
    main()
