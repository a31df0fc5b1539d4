"""Merchant planning with local markets.

speed    three seeds at two imbalance prices. Targets, proven to 1e-4 within 2 GB: T2D33 in 3 s,
         T6D33 in 20 s, T118D33 in 90 s
phases   T2D33 as flexible generation grows, as in Fig. 3
prices   T6D33 over two years as the imbalance price rises, as in Table 3
"""

import argparse
import time

from _harness import main

import gridplan as gp

STUDIES, PRICE = ("T2D33", "T6D33", "T118D33"), 30


def timed(name: str, seed: int, price: float) -> float:
    case, market = gp.cases.local_markets(name, seed), gp.Market(imbalance_price=price)
    started = time.perf_counter()
    plan = gp.plan_merchant(case, market, gap=1e-4, progress=False)
    seconds = time.perf_counter() - started
    print(
        f"{name}, seed {seed}, price {price}: {seconds:.1f} s, "
        f"{plan.status}, profit {plan.objective:,.0f}, gap {plan.gap:.2g}",
        flush=True,
    )
    return seconds


def built(plan: gp.Plan) -> str:
    return ", ".join(f"{row.asset} {row.capacity:g} MW" for row in plan.built.itertuples()) or "-"


def speed(_: argparse.Namespace) -> None:
    gp.clear(gp.cases.local_markets("T2D33", years=1))  # Loads the modules.
    for name in STUDIES:
        seconds = [timed(name, seed, price) for seed in range(3) for price in (5, PRICE)]
        print(f"{name}: {min(seconds):.1f} to {max(seconds):.1f} s")


def phases(_: argparse.Namespace) -> None:
    for ratio in (1, 1.05, 1.1, 1.2, 1.4, 1.6, 1.65, 1.7, 1.8, 2, 2.15):
        case = gp.cases.local_markets("T2D33", generation_ratio=ratio)
        plan = gp.plan_merchant(case, gp.Market(imbalance_price=PRICE))
        taken = plan.data["nomination"].isel(year=slice(1, None)).mean().item()
        print(f"ratio {ratio}: nominated {taken:.2f} MW, built {built(plan)}")


def prices(_: argparse.Namespace) -> None:
    case = gp.cases.local_markets("T6D33", years=2, generation_ratio=1.5)
    for price in (0, 5, 20, 30, 200):
        market = gp.Market(imbalance_price=price)
        plan, central = gp.plan_merchant(case, market), gp.plan_central(case, market)
        cost = plan.data["imbalance_cost"].sum().item()
        print(f"price {price}: imbalance {cost:,.0f}, {built(plan)}; central {built(central)}")


if __name__ == "__main__":
    main(__doc__, speed, phases, prices)
