"""The names and coordinates of a program's columns or rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridplan.solvers._arrays import Array, distinct, occurrence


class Origin(NamedTuple):
    """New elements that are named after the ``picked`` positions of ``source``.

    ``repeats`` is the dimension, with its labels, for an element that is picked several times.
    """

    source: "Labels"
    picked: Array
    suffix: str
    repeats: tuple[str, Sequence] | None = None


@dataclass(frozen=True)
class Labels:
    """Where each element of a set of named blocks sits in a vector. A masked one sits at -1."""

    blocks: dict[str, xr.DataArray] = field(default_factory=dict)
    count: int = 0

    def __len__(self) -> int:
        return self.count

    def within(self, names: list[str]) -> Array:
        """A mask of the positions that belong to these blocks."""
        mask = np.zeros(len(self) + 1, bool)
        for name in names:
            mask[self.blocks[name].values] = True
        return mask[:-1]

    def names(self, positions: Array) -> list[str]:
        """The blocks that hold any of these positions."""
        names = list(self.blocks)
        return [names[number] for number in distinct(self._places[0, positions])]

    def labelled(self, vector: Array, fill: object = np.nan) -> dict[str, xr.DataArray]:
        padded = np.append(vector[: len(self)], np.array(fill))
        return {
            name: block.copy(deep=False, data=padded[block.values]).rename(name)
            for name, block in self.blocks.items()
        }

    def vector(self, values: Mapping[str, Any], fill: float = 0.0) -> Array:
        """The inverse of ``labelled``, with ``fill`` for the blocks that are not given."""
        vector = np.full(len(self) + 1, fill)
        for name in (name for name in self.blocks if name in values):
            positions = self.blocks[name].values
            vector[positions] = np.reshape(np.asarray(values[name]), positions.shape)
        return vector[:-1]

    def locate(self, position: int) -> tuple[str, dict[str, object]]:
        """The block and the coordinates of one position."""
        number, flat = self._places[:, position]
        name, block = list(self.blocks.items())[number]
        index = np.unravel_index(flat, block.shape)
        return name, {str(d): block.get_index(d)[i] for d, i in zip(block.dims, index, strict=True)}

    def describe(self, position: int) -> str:
        name, where = self.locate(position)
        place = ", ".join(f"{dimension} {str(label)!r}" for dimension, label in where.items())
        return f"{name!r} at {place}" if place else repr(name)

    def extended(self, origin: Origin) -> "Labels":
        """With one more block for each that ``origin`` picks from, on that block's coordinates.

        Where an element is picked several times, the new block has a dimension for them.
        """
        source, picked, suffix, repeats = origin
        number, flat = source._places[:, picked]
        rank, blocks, sources = occurrence(picked), dict(self.blocks), list(source.blocks.items())
        for name, block, mine in ((*sources[k], number == k) for k in distinct(number)):
            width = rank[mine].max() + 1
            positions = np.full((block.size, width), -1)
            positions[flat[mine], rank[mine]] = len(self) + np.flatnonzero(mine)
            if width > 1:
                dimension, labels = repeats or ("part", range(width))
                block = block.expand_dims(
                    {unused(dimension, block.coords.keys() | {*block.dims}): labels}, -1
                )
            derived = block.copy(deep=False, data=positions.reshape(block.shape))
            blocks[unused(name + suffix, blocks)] = derived
        return Labels(blocks, len(self) + len(picked))

    @cached_property
    def _places(self) -> Array:
        """Each position's block, and its flat index there."""
        places = np.empty((2, len(self) + 1), np.int32)
        for number, block in enumerate(self.blocks.values()):
            positions = block.values.ravel()
            places[0, positions], places[1, positions] = number, np.arange(len(positions))
        return places[:, :-1]


def unused(name: str, taken: Collection) -> str:
    candidates = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)
