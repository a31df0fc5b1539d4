"""The tables behind the built-in cases."""

from pathlib import Path

import pandas as pd

_PACKAGE = Path(__file__).parents[1]


def table(name: str) -> pd.DataFrame:
    """A wheel carries ``data/`` inside the package, and a checkout has it beside the package."""
    folder = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")
