"""Planning for the accommodation of renewable output.

speed     three weights. Targets, proven to 1e-4: garver in 10 s, ieee118 in 120 s and 2 GB
conic     the paper's program. Target: at least 5 times as long as the default
frontier  all plans, with their utilisation out of sample, and the box benchmark's
"""

import argparse
import resource
import time

import gridplan as gp

STUDIES, WEIGHTS = ("garver", "ieee118"), (1e3, 1e4, 1e5)


def timed(name: str, weight: float, **options: object) -> float:
    case, started = gp.cases.accommodation(name), time.perf_counter()
    plan = gp.plan_accommodation(case, weight=weight, gap=1e-4, progress=False, **options)
    seconds = time.perf_counter() - started
    print(
        f"{name}, weight {weight:g}, by {plan.options['method']}: {seconds:.1f} s, {plan.status}, "
        f"cost {plan.investment_cost:g}, gap {plan.gap:.2g}, "
        f"probability {plan.data['utilisation_probability'].item():.4f}",
        flush=True,
    )
    return seconds


def speed(name: str, _: float) -> None:
    for weight in WEIGHTS:
        timed(name, weight)


def conic(name: str, cap: float) -> None:
    fast, slow = timed(name, WEIGHTS[1]), timed(name, WEIGHTS[1], method="conic", time_limit=cap)
    print(f"{name}: {slow / fast:.0f} times as long")


def frontier(name: str, cap: float) -> None:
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
    runs = {run.__name__: run for run in (speed, conic, frontier)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("run", choices=runs)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--cap", type=float, default=600, help="seconds for a long run")
    arguments = parser.parse_args()
    for study in arguments.studies:
        runs[arguments.run](study, arguments.cap)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
