"""What a table says of its own errors: accuracies, classes of fix, and confidences."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .conventions import Convention
from .names import (
    QUALITIES,
    Meaning,
    codes_in,
    meanings,
    position_pair,
    stem_key,
    stem_of,
    with_role,
)

UNLIKELY = 0.2
"""A detection with a lower confidence is missing."""

OVERSHOOT = 1.5
"""A detector's score may pass 1 by so much. It is a peak of a map, and not a probability."""


class ColumnHint(NamedTuple):
    meaning: Meaning
    values: np.ndarray  # NaN where it is unknown


class Hints:
    """Hands out the hints for each signal, and remembers why the others were not used."""

    def __init__(self, cells: pd.DataFrame, free: set[int]) -> None:
        names, self._by_stem = list(cells.columns), dict[str, list[int]]()
        self._names, self.found, self._unused = names, dict[int, ColumnHint](), dict[int, str]()
        codes = codes_in(names)
        for index, meaning in enumerate(meanings(names)):
            if index in free and meaning.role in QUALITIES:
                values = _read(cells.iloc[:, index], meaning, codes.get(meaning.role, []))
                if isinstance(values, str):
                    self._unused[index] = values
                else:
                    self.found[index] = ColumnHint(meaning, values)
                    self._by_stem.setdefault(meaning.stem, []).append(index)
                    self._unused[index] = "it speaks of nothing that is smoothed"

    def take(self, own: Sequence[Hashable], *, alone: bool) -> int | None:
        """The best for these columns: a point's, a height's, or those of the only column."""
        stems, roles = {stem_key(stem_of(name) or "") for name in own}, set(QUALITIES[:-1])
        if len(own) == 1 and with_role(own, "height") and not alone:
            roles = {"vertical accuracy"}
        elif len(own) == 1:
            stems = {stem_key(own[0])} | (
                stems if alone and not with_role(own, "heading") else set()
            )
        elif len(stems) > 1 or not position_pair(own):
            return None
        rivals = [i for stem in sorted(stems) for i in self._by_stem.get(stem, ())]
        if not (rivals := [i for i in rivals if self.found[i].meaning.role in roles]):
            return None
        best = min(rivals, key=self._rank)
        for index in set(rivals) & set(self._unused):
            self._unused[index] = f"{self._names[best]} says more"
        self._unused.pop(best, None)
        return best

    def _rank(self, index: int) -> tuple[float, int]:
        meaning, values = self.found[index]
        return round(float(np.isnan(values).mean()), 1), QUALITIES.index(meaning.role)

    def unused(self) -> Iterator[tuple[Hashable, str]]:
        return ((self._names[index], why) for index, why in sorted(self._unused.items()))


def errors_of_classes(cells: pd.Series, program: Convention) -> np.ndarray:
    """In metres, and NaN for a class that the program does not have."""
    labels = cells.astype(str).str.strip().str.upper().str.removesuffix(".0")
    return labels.map(dict(program.classes)).to_numpy(float)


def leniently(cells: pd.Series) -> np.ndarray:
    """The cells as numbers, and NaN for those that are none."""
    if cells.dtype.kind not in "iuf":
        cells = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    return cells.to_numpy(float, na_value=np.nan)


def _read(cells: pd.Series, meaning: Meaning, codes: list[float]) -> np.ndarray | str:
    """The values, or why there are none. Nobody asked for it, so a bad cell is only unknown."""
    if meaning.role == "class" and meaning.program:
        values = errors_of_classes(cells, meaning.program)
        return "it holds no class that is known" if np.isnan(values).all() else values
    values = leniently(cells)
    values = np.where(np.isfinite(values) & ~np.isin(values, codes), values, np.nan)
    if not len(positive := values[values > 0]):
        return "it holds no value to weigh by"
    if meaning.role != "confidence":
        return np.where(values > 0, values, np.nan)
    whole = 1 if np.quantile(positive, 0.9) <= OVERSHOOT else 100
    if whole > 1 and not (np.median(positive) > 10 and positive.max() <= 100):
        return "its values are neither fractions nor percentages"
    return np.clip(values / whole, 0, 1)
