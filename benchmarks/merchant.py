"""Merchant planning with local markets.

speed    three seeds at two imbalance prices. Targets, proven to 1e-4 within 2 GB: T2D33 in 3 s,
         T6D33 in 20 s, T118D33 in 90 s
misocp   the paper's single program. Target: at least 20 times as long as the default
phases   T2D33 as flexible generation grows, as in Fig. 3
prices   T6D33 over two years as the imbalance price rises, as in Table 3
"""

import argparse
import resource
import time

import gridplan as gp

STUDIES, PRICE = ("T2D33", "T6D33", "T118D33"), 30


def timed(name: str, seed: int = 0, price: float = PRICE, **options: object) -> float:
    case, market = gp.cases.local_markets(name, seed), gp.Market(imbalance_price=price)
    started = time.perf_counter()
    plan = gp.plan_merchant(case, market, gap=1e-4, progress=False, **options)
    seconds = time.perf_counter() - started
    own = [f"{key} {plan.data[key].item():,.0f}" for key in plan.data if key.startswith("weighted")]
    print(
        f"{name}, seed {seed}, price {price}, by {plan.options['method']}: {seconds:.1f} s, "
        f"{plan.status}, profit {plan.objective:,.0f}, gap {plan.gap:.2g}",
        *own,
        sep=", ",
        flush=True,
    )
    return seconds


def built(plan: gp.Plan) -> str:
    return ", ".join(f"{row.asset} {row.capacity:g} MW" for row in plan.built.itertuples()) or "-"


def speed(names: list[str], _: float) -> None:
    for name in names:
        seconds = [timed(name, seed, price) for seed in range(3) for price in (5, PRICE)]
        print(f"{name}: {min(seconds):.1f} to {max(seconds):.1f} s")


def misocp(names: list[str], cap: float) -> None:
    for name in names:
        fast, slow = timed(name), timed(name, method="strong-duality", time_limit=cap)
        print(f"{name}: {slow / fast:.0f} times as long")


def phases(*_: object) -> None:
    for ratio in (1, 1.05, 1.1, 1.2, 1.4, 1.6, 1.65, 1.7, 1.8, 2, 2.15):
        case = gp.cases.local_markets("T2D33", generation_ratio=ratio)
        plan = gp.plan_merchant(case, gp.Market(imbalance_price=PRICE))
        taken = plan.data["nomination"].isel(year=slice(1, None)).mean().item()
        print(f"ratio {ratio}: nominated {taken:.2f} MW, built {built(plan)}")


def prices(*_: object) -> None:
    case = gp.cases.local_markets("T6D33", years=2, generation_ratio=1.5)
    for price in (0, 5, 20, 30, 200):
        market = gp.Market(imbalance_price=price)
        plan, central = gp.plan_merchant(case, market), gp.plan_central(case, market)
        cost = plan.data["imbalance_cost"].sum().item()
        print(f"price {price}: imbalance {cost:,.0f}, {built(plan)}; central {built(central)}")


if __name__ == "__main__":
    runs = {run.__name__: run for run in (speed, misocp, phases, prices)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("run", choices=runs)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--cap", type=float, default=600, help="seconds for the paper's program")
    arguments = parser.parse_args()
    runs[arguments.run](arguments.studies, arguments.cap)
    usage = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(f"peak memory {max(own.ru_maxrss for own in usage) / 1e6:.2f} GB")
