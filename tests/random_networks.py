"""Seeded PyPSA networks that use every feature that gridplan reads."""

import warnings

import numpy as np
import pandas as pd
import pypsa

FLAVOURS = {
    "plain": {},
    "years": {"years": True},
    "scenarios": {"scenarios": True},
    "years-scenarios": {"years": True, "scenarios": True},
    "quadratic": {"quadratic": True},
}


def optimise(network):
    """PyPSA's own optimum, with the capital cost of all extendable capacity."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status = network.optimize(
            multi_investment_periods=network.has_periods,
            include_objective_constant=False,
            log_to_console=False,
            io_api="direct",
        )
    assert status == ("ok", "optimal")
    return network.objective


def random_network(seed, *, years=False, scenarios=False, quadratic=False):
    rng = np.random.default_rng(seed)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="h"))
    if years:
        n.set_investment_periods([2030, 2035, 2045])
        n.investment_period_weightings["objective"] = [4.5, 7.0, 3.1]
        n.investment_period_weightings["years"] = [5, 10, 10]
    for column in ("objective", "stores", "generators"):
        n.snapshot_weightings[column] = rng.uniform(1, 3, len(n.snapshots))

    def series(low, high, blank=0.0):
        values = rng.uniform(low, high, len(n.snapshots))
        return pd.Series(np.where(rng.random(len(values)) < blank, np.nan, values), n.snapshots)

    def maybe(chance=0.5, **attributes):
        return attributes if rng.random() < chance else {}

    def size(name, low, high, cost):
        attributes = {name: rng.uniform(low, high), "capital_cost": rng.uniform(0.5, 1) * cost}
        if rng.random() < 0.4:
            attributes[f"{name}_extendable"] = True
            attributes |= maybe(**{f"{name}_min": low / 2}) | maybe(**{f"{name}_max": 2 * high})
            attributes |= maybe(0.3, fom_cost=cost / 10) | maybe(0.1, **{f"{name}_set": low})
        lives = [{}, {}, {"build_year": 2035}, {"build_year": 2020, "lifetime": 20}]
        # PyPSA fails on an inactive asset that has a set size.
        inactive = maybe(0.07 * (f"{name}_set" not in attributes), active=False)
        return attributes | lives[rng.integers(4)] | inactive

    n.add("Carrier", ["coal", "gas", "wind"], co2_emissions=[0.34, 0.2, 0.0])
    ac = [f"b{k}" for k in range(5)]
    n.add("Bus", ac, v_nom=[380, 380, 380, 220, 220], x=rng.random(5), y=rng.random(5))
    n.add("Bus", ["i0", "i1"], v_nom=110)
    n.add("Bus", ["d0", "d1", "d2"], v_nom=400, carrier="DC")
    n.add("Bus", "bare")
    for k, (a, b) in enumerate([(0, 1), (1, 2), (2, 0), (0, 1), (3, 4)]):
        kind = {"x": rng.uniform(10, 40), "r": 1.0}
        kind = maybe(0.3, type="Al/St 240/40 4-bundle 380.0", length=90, num_parallel=2) or kind
        limits = maybe(0.3, s_max_pu=series(0.6, 1)) | maybe(0.3, v_ang_max=rng.uniform(0.3, 1))
        n.add("Line", str(k), bus0=ac[a], bus1=ac[b], **kind, **limits, **size("s_nom", 40, 90, 20))
    n.add("Line", "island", bus0="i0", bus1="i1", x=5, s_nom=30)
    for k in range(3):
        ends = {"bus0": f"d{k}", "bus1": f"d{(k + 1) % 3}"}
        n.add("Line", f"dc{k}", **ends, r=rng.uniform(1, 5), **size("s_nom", 15, 40, 10))
    for k, (a, b) in enumerate([(1, 3), (2, 4)]):
        extra = maybe(phase_shift=rng.uniform(-0.2, 0.2)) | maybe(tap_ratio=1.05)
        extra |= maybe(0.3, v_ang_max=3.0)
        n.add(
            "Transformer",
            str(k),
            bus0=ac[a],
            bus1=ac[b],
            x=0.1,
            **extra,
            **size("s_nom", 60, 99, 9),
        )
    for k, (a, b) in enumerate([("b0", "d0"), ("d1", "i0"), ("d2", "b4"), ("b2", "i1")]):
        steering = maybe(p_min_pu=-0.8) or {"efficiency": series(0.8, 1), "marginal_cost": 1.5}
        steering |= maybe(0.3, ramp_limit_up=0.2, ramp_limit_down=0.3) | maybe(0.3, p_max_pu=0.9)
        steering |= maybe(0.5 * quadratic, marginal_cost_quadratic=0.02)
        n.add("Link", str(k), bus0=a, bus1=b, **steering, **size("p_nom", 20, 60, 15))
    n.add("Link", "set", bus0="b0", bus1="b3", p_nom=9, p_set=series(1, 5, blank=0.5))

    for bus in [*ac, "i0", "i1"]:
        n.add("Load", bus, bus=bus, p_set=series(20, 70))
        n.add("Generator", f"{bus} backup", bus=bus, p_nom=500, marginal_cost=rng.uniform(200, 300))
        n.add(
            "Generator", f"{bus} sink", bus=bus, sign=-1, p_nom=200, marginal_cost=rng.uniform(5, 9)
        )
        carrier = rng.choice(["coal", "gas", "wind"])
        running = maybe(p_max_pu=series(0.3, 1)) | maybe(0.3, p_min_pu=0.2)
        running |= maybe(0.4, ramp_limit_up=0.3) | maybe(
            0.4, ramp_limit_down=series(0.75, 0.9, 0.3)
        )
        running |= maybe(0.7 * quadratic, marginal_cost_quadratic=rng.uniform(0.05, 0.3))
        n.add(
            "Generator",
            bus,
            bus=bus,
            carrier=carrier,
            efficiency=series(0.35, 0.6) if rng.random() < 0.3 else 0.45,
            marginal_cost=series(10, 60) if rng.random() < 0.5 else rng.uniform(10, 60),
            **running,
            **size("p_nom", 40, 140, 150),
        )
    n.add("Load", "second", bus="b0", p_set=7.0)
    n.add("Load", "feed-in", bus="b1", p_set=3.0, sign=1)
    n.add("Load", "off", bus="b2", p_set=99.0, active=False)
    n.add("Generator", "kW", bus="b3", sign=1e-3, p_nom=8e3, marginal_cost=0.02, carrier="gas")
    n.add("Generator", "set", bus="b4", p_nom=20, marginal_cost=70, p_set=series(2, 9, blank=0.5))
    n.add("Generator", "bidder", bus="b2", sign=-2, p_nom=9, marginal_cost=-150, ramp_limit_up=0.1)
    if not years:
        costs = {"overnight_cost": 9e5, "discount_rate": 0.05, "lifetime": 20, "p_nom_max": 30}
        n.add("Generator", "financed", bus="b1", p_nom_extendable=True, **costs)

    for name in ("s0", "s1"):
        state = maybe(cyclic_state_of_charge=True) | maybe(state_of_charge_initial=8.0)
        state |= maybe(0.3, cyclic_state_of_charge_per_period=True)
        state |= maybe(0.3, state_of_charge_initial_per_period=True)
        n.add(
            "StorageUnit",
            name,
            bus=rng.choice(ac),
            max_hours=rng.uniform(2, 4),
            efficiency_store=0.9,
            efficiency_dispatch=series(0.8, 0.95),
            marginal_cost=rng.uniform(0.5, 3),
            **maybe(standing_loss=0.03, p_min_pu=-0.6, p_max_pu=0.9),
            **maybe(inflow=series(0, 25), spill_cost=2.0),
            **maybe(0.3, marginal_cost_storage=0.1),
            **maybe(0.5 * quadratic, marginal_cost_quadratic=0.1),
            **state,
            **size("p_nom", 10, 30, 60),
        )
    n.add(
        "StorageUnit",
        "steered",
        bus="b1",
        p_nom=20,
        max_hours=9,
        state_of_charge_set=series(25, 30, blank=0.7).where(np.arange(len(n.snapshots)) % 4 == 3),
        p_set=series(-3, -1).where(np.arange(len(n.snapshots)) % 4 == 0),
    )
    for name in ("s0", "tank"):
        state = maybe(e_cyclic=True) | maybe(e_initial=6.0) | maybe(0.3, e_cyclic_per_period=True)
        state |= maybe(0.3, e_initial_per_period=True) | maybe(
            e_min_pu=0.1, e_max_pu=series(0.7, 1)
        )
        costs = maybe(marginal_cost=series(0.5, 2), standing_loss=0.02)
        costs |= maybe(0.5 * quadratic, marginal_cost_quadratic=0.1)
        n.add("Store", name, bus=rng.choice(ac), **state, **costs, **size("e_nom", 20, 50, 70))

    if rng.random() < 0.7:
        n.add("GlobalConstraint", "all", sense="<=", constant=2e4 if years else 800)
    if years:
        n.add("GlobalConstraint", "late", sense="<=", constant=6e3, investment_period=2045)
    if scenarios:
        n.set_scenarios({"low": 0.25, "high": 0.75})
        n.generators.loc[("high", "b0 backup"), "marginal_cost"] = 90
        n.generators.loc[("low", "b1"), "capital_cost"] *= 2
        n.generators.loc[("low", "kW"), "p_nom"] = 1e3
        n.lines.loc[("low", "island"), "s_nom"] = 5
        n.loads_t.p_set[("high", "b3")] *= 1.4
    return n
