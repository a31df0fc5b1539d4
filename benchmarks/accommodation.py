"""Planning for the accommodation of renewable output.

speed     three weights. Targets, proven to 1e-4: garver in 10 s, ieee118 in 120 s and 2 GB
frontier  all plans, with their utilisation out of sample, and the box benchmark's
"""

import argparse
import time

from _harness import main

import gridplan as gp

STUDIES, WEIGHTS = ("garver", "ieee118"), (1e3, 1e4, 1e5)


def speed(_: argparse.Namespace) -> None:
    gp.clear(gp.cases.three_node())  # Loads the modules.
    for name, weight in ((name, weight) for name in STUDIES for weight in WEIGHTS):
        case, started = gp.cases.accommodation(name), time.perf_counter()
        plan = gp.plan_accommodation(case, weight=weight, gap=1e-4, progress=False)
        print(
            f"{name}, weight {weight:g}: {time.perf_counter() - started:.1f} s, {plan.status}, "
            f"cost {plan.investment_cost:g}, gap {plan.gap:.2g}, "
            f"probability {plan.data['utilisation_probability'].item():.4f}",
            flush=True,
        )


def frontier(arguments: argparse.Namespace) -> None:
    name, cap = arguments.study, arguments.cap
    case = gp.cases.accommodation(name)
    for ambiguity, step in (("unimodal", 1e-3), ("box", 1e-2)):
        started = time.perf_counter()
        found = gp.accommodation_frontier(case, ambiguity=ambiguity, step=step, time_limit=cap)
        print(f"{name}, {ambiguity}: {found.status}, {time.perf_counter() - started:.1f} s")
        table = found.table.drop(columns=["built", "weight_to"])
        for distribution in ("normal", "uniform", "laplace"):
            errors = gp.cases.accommodation_errors(name, 10_000, distribution=distribution)
            table[distribution] = [plan.reliability(errors).min().item() for plan in found.plans]
        print(table.round(4).to_string(index=False), flush=True)


if __name__ == "__main__":
    main(__doc__, speed, frontier, study="garver")
