"""`plan_central` beside PyPSA, on its examples and on seeded random networks. Target: 1e-6."""

import argparse
import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pypsa

import gridplan as gp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_networks import FLAVOURS, optimise, random_network


def networks(folder: Path, seeds: int) -> Iterator[tuple[str, pypsa.Network]]:
    for path in sorted(folder.glob("*.nc")):
        yield path.name, pypsa.Network(path)
    for seed in range(10, 10 + seeds):
        for flavour, options in FLAVOURS.items():
            yield f"{flavour} {seed}", random_network(seed, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a folder of PyPSA netCDF files")
    parser.add_argument("--seeds", type=int, default=6)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    errors = []
    for name, network in networks(arguments.folder, arguments.seeds):
        started = time.perf_counter()
        cost = gp.plan_central(gp.from_pypsa(network), progress=False).cost
        between = time.perf_counter()
        errors.append(abs(cost / optimise(network) - 1))
        times = f"gridplan {between - started:5.1f} s, PyPSA {time.perf_counter() - between:5.1f} s"
        print(f"{name:24} {cost:18,.2f}  off by {errors[-1]:.0e}  {times}", flush=True)
    print(f"{len(errors)} networks, largest relative difference {max(errors):.0e}")
    raise SystemExit(max(errors) > 1e-6)


if __name__ == "__main__":
    main()
