"""Planning for three hours of lost load on the paper's random instances.

small    N20-S50-T24 on three seeds. Target: 12 s each
weeks    N20-T168 on three seeds. Target: auto is 3% cheaper than the paper's All-Rand
large    N30-S250-T168. Target: 20 minutes and 8 GB
scaling  Targets: ten times the scenarios take at most 12 times as long, and two workers
         are at least 1.6 times as fast as one
"""

import argparse
import time

from _harness import main

import gridplan as gp


def timed(size: tuple[int, int, int], seed: int = 0, **options: object) -> tuple[gp.Plan, float]:
    case, started = gp.cases.random_adequacy(*size, seed=seed), time.perf_counter()
    plan = gp.plan_adequacy(case, lole=3, progress=False, **options)
    seconds = time.perf_counter() - started
    print(
        "N{}-S{}-T{}".format(*size),
        f"seed {seed}, {plan.options['method']}: {seconds:.1f} s, cost {plan.cost:,.0f}, "
        f"gap {plan.gap:.1%}, {plan.data['lole'].sum():.2f} h, "
        f"{plan.data.sizes['iteration']} plans tried",
        flush=True,
    )
    return plan, seconds


def compared(size: tuple[int, int, int]) -> None:
    for seed in range(3):
        auto, floor = (timed(size, seed, method=m)[0] for m in ("auto", "investment-floor"))
        print(f"auto is {1 - auto.cost / floor.cost:.2%} cheaper")


def small(_: argparse.Namespace) -> None:
    compared((20, 50, 24))


def weeks(arguments: argparse.Namespace) -> None:
    compared((20, arguments.scenarios, 168))


def large(_: argparse.Namespace) -> None:
    timed((30, 250, 168))


def scaling(_: argparse.Namespace) -> None:
    few, many = (timed((20, scenarios, 24))[1] for scenarios in (25, 250))
    print(f"ten times the scenarios take {many / few:.1f} times as long")
    one, two = (timed((20, 20, 168), workers=workers)[1] for workers in (1, 2))
    print(f"two workers are {one / two:.2f} times as fast")


if __name__ == "__main__":
    # Loads the modules.
    gp.plan_adequacy(gp.cases.random_adequacy(2, 2, 2), method="planning-voll")
    main(__doc__, small, weeks, large, scaling, scenarios=50)
