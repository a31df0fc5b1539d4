"""A table of one parameter that varies over time or over samples."""

import numpy as np
import pandas as pd
import xarray as xr

from gridplan._errors import CaseError, listing
from gridplan.case._columns import header, typed_columns
from gridplan.case._forecast_errors import KEYS
from gridplan.case._inputs import Inputs
from gridplan.case._labels import positions, typed_labels
from gridplan.case._schema import TEXT, TIME, Parameter
from gridplan.io._layout import VALUE
from gridplan.io._tables import Tables, is_numbering

_PERIOD_HEADERS = ("snapshot", "time", "timestamp", "date", "datetime", "")


class Series:
    """``counted`` is the dimension along which the rows stand in order, without labels."""

    def __init__(self, tables: Tables, name: str, parameter: Parameter, case: xr.Dataset) -> None:
        self.parameter, self._title, owner = parameter, tables.title(name), parameter.owner
        self._asset = asset = owner if owner not in ("", *TIME) else None
        if parameter.values is TEXT or asset == "upgrade" or (asset and asset not in case.dims):
            raise CaseError(
                f"{self._title}: give {parameter.name} as a column of the {owner} table."
            )
        assets = case.get_index(asset) if asset else pd.Index([])
        values = (*map(header, assets), VALUE, parameter.name, parameter.column)
        kinds = dict.fromkeys(values, parameter.values)
        kinds |= dict.fromkeys((*KEYS, *_PERIOD_HEADERS, asset or "period"), TEXT)
        frame = tables.read(name, kinds)
        if is_numbering(frame) and not self._labels_periods(frame, case):
            frame = frame.iloc[:, 1:]
        self._keys, self._cells = _split(frame, parameter, assets)
        self.counted = self._count()

    def _labels_periods(self, frame: pd.DataFrame, case: xr.Dataset) -> bool:
        """Whether an unnamed column of whole numbers is more than a numbering of the rows."""
        named = {header(name) for name in frame.columns[1:]}
        if "sample" in self.parameter.dims or named & {*KEYS, *_PERIOD_HEADERS, self._asset}:
            return False
        numbers = [str(cell) for cell in frame.iloc[:, 0]]
        years, periods = (set(map(str, case.indexes.get(name, ()))) for name in TIME[1:])
        if set(numbers) == periods != years:
            return True
        if len(years) > 1 and set(numbers) == years:
            raise CaseError(f"{self._title}: name the first column 'year' or 'period'.")
        return numbers != [str(k) for k in range(len(numbers))]

    def _count(self) -> str | None:
        keys, rows = self._keys, self._cells.index
        counted = "sample" if "sample" in self.parameter.dims else "period"
        if counted in keys or (counted == "period" and keys.keys() & set(TIME)):
            return None
        if self._cells.shape[1] == 1 and not keys and (gaps := np.diff(rows) > 1).any():
            raise CaseError(
                f"{self._title}, row {rows[gaps.argmax()] + 1} is empty, and may be a {counted} "
                "without a value. Fill it in or delete it."
            )
        groups = list(keys.values()) or [pd.Series(0, rows)]
        keys[counted] = groups[0].groupby(groups, sort=False).cumcount()
        return counted

    def add_to(self, case: xr.Dataset) -> None:
        """Assets that the table leaves out keep what their own table gives them."""
        parameter, title, asset, cells = self.parameter, self._title, self._asset, self._cells
        dims = [key for key in (*KEYS, asset) if key in self._keys and key]
        if wrong := [dim for dim in dims if dim not in parameter.dims]:
            raise CaseError(f"{title}: {parameter.name} cannot vary over {listing(wrong)}.")
        codes = {dim: self._places(case, dim, self._keys[dim]) for dim in dims}
        sizes, places = {dim: case.sizes[dim] for dim in dims}, None
        if asset in codes:
            places, codes[asset] = np.unique(codes[asset], return_inverse=True)
            sizes[asset] = len(places)
        elif asset and list(cells) != [VALUE]:
            places = self._places(case, asset, pd.Series(cells.columns))
        self._require_whole(codes, sizes)
        times = [dim for dim in dims if dim != asset]
        values = _numbers(cells, parameter, title)[np.lexsort(list(codes.values())[::-1])]
        values = values.reshape(*(sizes[dim] for dim in times), -1)
        if places is None:
            if values.shape[-1] != 1 or parameter.name in case:
                raise CaseError(
                    f"{title}: give one column {VALUE!r}, and {parameter.name} nowhere else."
                )
            case[parameter.name] = times, values[..., 0]
            return
        if len(set(places)) < len(places):
            raise CaseError(f"{title}: a {asset} has two columns. Keep one.")
        rest = case[parameter.name].values if parameter.name in case else parameter.blank
        whole = np.broadcast_to(rest, (*values.shape[:-1], case.sizes[asset])).astype(values.dtype)
        whole[..., places] = values
        case[parameter.name] = (*times, asset), whole

    def _require_whole(self, codes: dict[str, np.ndarray], sizes: dict[str, int]) -> None:
        rows = self._cells.index
        twice = pd.DataFrame(codes, rows).duplicated()
        beyond = any(codes[dim].max() >= size for dim, size in sizes.items())
        if twice.any() or beyond or len(rows) != np.prod(list(sizes.values()), dtype=float):
            fault = (
                f"row {rows[twice.argmax()]} is a repeat"
                if twice.any()
                else f"there are {len(rows)} rows"
            )
            raise CaseError(f"{self._title}: {fault}. It needs one for each {' and '.join(sizes)}.")

    def _places(self, case: xr.Dataset, dimension: str, cells: pd.Series) -> np.ndarray:
        """Where each cell's label stands in the case. Without a table of labels, these are it."""
        title = self._title
        if dimension == self.counted:
            if dimension not in case.dims:
                case.coords[dimension] = np.arange(cells.max() + 1) + (dimension == "period")
            return cells.to_numpy()
        texts = typed_columns(cells.to_frame("label"), {"label": TEXT}, [], title)["label"]
        if None in texts:
            raise CaseError(
                f"{title}, row {cells.index[texts.index(None)]}: a {dimension} has no name."
            )
        codes, distinct = pd.factorize(pd.Index(texts, object))
        if dimension not in case.dims:
            case.coords[dimension] = typed_labels(list(distinct), title).to_numpy()
        if not (known := case.get_index(dimension)).is_unique:
            raise CaseError(
                f"{title}: the {dimension} {listing(known[known.duplicated()])} is there twice."
            )
        found = positions(
            distinct, len(distinct), Inputs({dimension: known}, {}, False), dimension, title
        )
        return np.argsort(np.where(found < 0, len(found), found), kind="stable")[codes]


def _split(
    frame: pd.DataFrame, parameter: Parameter, assets: pd.Index
) -> tuple[dict[str, pd.Series], pd.DataFrame]:
    """The columns of labels, and those of values."""
    names, keys, kept = [header(raw) for raw in frame], {}, []
    title, own = frame.attrs["source"], (VALUE, parameter.name, parameter.column)
    long = parameter.owner in names and any(name in names for name in own)
    for k, name in enumerate(names):
        is_asset = str(frame.columns[k]) in assets and not long
        key = "period" if name in _PERIOD_HEADERS and not is_asset else name
        if key in keys:
            raise CaseError(f"{title}: the column {key!r} appears twice. Keep one.")
        if key in KEYS or (long and key == parameter.owner):
            keys[key] = frame.iloc[:, k]
        else:
            kept.append(k)
    cells = frame.iloc[:, kept]
    if len(kept) == 1 and names[kept[0]] in own and (long or str(cells.columns[0]) not in assets):
        cells = cells.set_axis([VALUE], axis=1)
    elif long or not cells.size:
        raise CaseError(
            f"{title} needs rows, and a column for each {parameter.owner} or one called {VALUE!r}."
        )
    return keys, cells


def _numbers(cells: pd.DataFrame, parameter: Parameter, title: str) -> np.ndarray:
    """A blank is NaN, which only some parameters may be."""
    if parameter.values.dtype is float and not cells.isin([True, False]).any(axis=None):
        try:
            return cells.to_numpy(object).astype(float)
        except (TypeError, ValueError):
            pass
    columns, flags = [], parameter.values.dtype is bool
    for name, column in cells.items():
        key = header(name)
        columns.append(
            typed_columns(column.to_frame(key), {key: parameter.values}, [key] * flags, title)[key]
        )
    return np.array(columns, float).T.astype(parameter.values.dtype)
