"""All cuts and points of a run in one file, from which another run picks up."""

import os
import time
import zipfile
from pathlib import Path

import numpy as np

from gridplan._errors import CaseError, require_writable
from gridplan.bilevel.benders._benders import Benders, Point
from gridplan.bilevel.benders._recourse import Excess
from gridplan.solvers._files import replacing

_FORMAT = 1
# Writing takes at most one part in so many of the time.
_RARITY = 20


class Checkpoint:
    """``identity`` names all that the cuts depend on. The file is numpy's, with nothing pickled."""

    def __init__(self, path: str | os.PathLike[str], identity: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise CaseError(f"checkpoint must be a path, not {path!r:.60}.")
        self._path, self._identity, self._due = Path(path), identity, 0.0
        require_writable(self._path)

    def restore(self, benders: Benders) -> None:
        if not self._path.exists():
            return
        try:
            with np.load(self._path) as file:
                saved = dict(file)
            version, identity = saved["format"], str(saved["identity"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise CaseError(f"{self._path} is not a whole checkpoint. Name another file.") from None
        if version > _FORMAT:
            raise CaseError(f"{self._path} has a newer format. Upgrade gridplan.")
        if identity != self._identity:
            raise CaseError(
                f"{self._path} is the checkpoint of another case, or of other rules. "
                "Name another file, or delete it."
            )
        above = iter(np.split(saved["above"], saved["lengths"].cumsum()[:-1]))
        counts = iter(saved["counts"])
        for x, slope, sums in zip(saved["x"], saved["slope"], saved["sums"], strict=True):
            excess = [Excess(next(above), next(counts)) for _ in range(int(sums[3]))]
            benders.points.append(Point(x, sums[0], sums[1], sums[2], slope, excess))
        benders.cuts = saved["cuts"]

    def save(self, benders: Benders, *, now: bool = False) -> None:
        """Unless ``now``, only if it is due."""
        started, points = time.monotonic(), benders.points
        if not points or not (now or started >= self._due):
            return
        excess = [own for point in points for own in point.excess]
        with replacing(self._path) as draft, draft.open("wb") as file:
            np.savez(
                file,
                format=_FORMAT,
                identity=self._identity,
                cuts=benders.cuts,
                x=[point.x for point in points],
                slope=[point.slope for point in points],
                sums=[(p.investment, p.operation, p.watched, len(p.excess)) for p in points],
                above=np.concatenate([np.empty(0, int), *(own.above for own in excess)]),
                lengths=np.array([len(own.above) for own in excess], int),
                counts=[own.counts for own in excess],
            )
            file.flush()
            os.fsync(file.fileno())
        self._due = time.monotonic() + _RARITY * (time.monotonic() - started)
