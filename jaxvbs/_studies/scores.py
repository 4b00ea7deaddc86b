"""A study's scores: for each run, in pairs, and as tables."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core import Status
from .._core.noise.posterior import tail_probability

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("rmse", "E_R", "E_Q", "iterations", "status")
"""Those of `Study.scores`."""

BUILT_IN = (*MEASURES, "nees", "coverage")

TITLES = {"rmse": "RMSE", "nees": "NEES"}

Scores = dict[tuple[str, str], Float[np.ndarray, "runs *_"]]
"""By the names of the smoother and the metric."""


class Chunk(NamedTuple):
    runs: Int[np.ndarray, " runs"]  # their numbers
    scores: Scores


def joined(chunks: Iterable[Chunk], runs: Int[np.ndarray, " runs"]) -> Chunk:
    """These runs, which are in order. A score that a chunk does not have is NaN for its runs."""
    whole: Scores = {}
    for numbers, scores in chunks:
        wanted = np.isin(numbers, runs)
        for key, values in scores.items():
            if key not in whole:
                whole[key] = np.full((len(runs), *values.shape[1:]), np.nan, values.dtype)
            whole[key][np.searchsorted(runs, numbers[wanted])] = values[wanted]
    return Chunk(runs, whole)


def first_five(scores: Scores, smoothers: Sequence[str]) -> Float[np.ndarray, "runs smoothers 5"]:
    """The `MEASURES` as one array, with NaN for those that were not taken."""
    some = next(iter(scores.values()))
    blank = np.full(len(some), np.nan, some.dtype)
    table = [[scores.get((name, measure), blank) for measure in MEASURES] for name in smoothers]
    return np.moveaxis(np.array(table), -1, 0)


class Mean(NamedTuple):
    """A mean over the runs, and the ends of its confidence interval."""

    mean: Float[np.ndarray, "*_"]
    lower: Float[np.ndarray, "*_"]
    upper: Float[np.ndarray, "*_"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "runs *_"], level: float) -> "Mean":
        """The interval is the mean ± t s / √n, with Student's t of n - 1 degrees of freedom."""
        from scipy.special import stdtrit  # it takes long to import

        count, tail, mean = len(values), tail_probability(level), values.mean(axis=0)
        if count < 2:
            return cls(mean, mean - np.inf, mean + np.inf)
        half_width = -stdtrit(count - 1, tail) * values.std(axis=0, ddof=1) / count**0.5
        return cls(mean, mean - half_width, mean + half_width)

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            return f"Mean(of shape {np.shape(self.mean)}, with .mean, .lower and .upper)"
        return "{:.4g} ({:.4g} to {:.4g})".format(*self)


class _Listed(dict[str, np.ndarray]):
    """A smoother's scores. It has "nees" and "coverage", but does not list them.

    So a program that unpacks the five `MEASURES` of a study with no metrics keeps working.
    """

    def __init__(self, scores: dict[str, np.ndarray]) -> None:
        super().__init__((k, v) for k, v in scores.items() if k in MEASURES or k not in BUILT_IN)
        self.every = scores

    def __missing__(self, metric: str) -> np.ndarray:
        return self.every[metric]

    def __contains__(self, metric: object) -> bool:
        return metric in self.every or super().__contains__(metric)

    def get(self, metric: str, default: Any = None) -> Any:
        return self[metric] if metric in self else default  # noqa: SIM401


@dataclasses.dataclass(frozen=True)
class Study:
    """Every run's scores: `study["smoother"]["rmse"]` is an array over the runs.

    Beside your own metrics there are "rmse", "E_R", "E_Q", "iterations", "status", "nees" and
    "coverage". One that is not defined for a smoother is NaN.

    Attributes:
        smoothers: Their names.
        scores: The first five of those measures, as one array.
    """

    smoothers: tuple[str, ...]
    scores: Float[np.ndarray, "runs smoothers 5"]
    _others: Mapping[str, dict[str, np.ndarray]] | None = None  # by smoother, and then by metric

    @classmethod
    def of(cls, smoothers: tuple[str, ...], scores: Scores, metrics: Iterable[str]) -> "Study":
        """From what was measured, with the names of the user's metrics."""
        table = first_five(scores, smoothers)
        blank = np.full_like(table[:, 0, 0], np.nan)
        names = [name for name in dict.fromkeys([*BUILT_IN, *metrics]) if name not in MEASURES]
        others = {s: {name: scores.get((s, name), blank) for name in names} for s in smoothers}
        return cls(smoothers, table, others)

    def __getitem__(self, smoother: str) -> _Listed:
        if smoother not in self.smoothers:
            raise KeyError(f"No smoother is named {smoother!r}. There are {self.smoothers}.")
        columns = self.scores[:, self.smoothers.index(smoother)].T
        others = (self._others or {}).get(smoother, {})
        return _Listed(dict(zip(MEASURES, columns, strict=True)) | others)

    def compare(self, a: str, b: str, metric: str = "rmse", level: float = 0.95) -> Mean:
        """The paired difference: a's score less b's in the same run, averaged over the runs.

        Returns:
            Its `mean`, and the `lower` and `upper` ends of its confidence interval at this
            level. Each has the shape of one run's score. A run that is NaN is left out, with
            a warning.
        """
        return self._summary(a, b, metric, level)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each smoother and run, and a column for each metric.

        A metric that is an array is given by the mean of its entries.
        """
        import pandas as pd

        frames = {
            name: pd.DataFrame(
                {metric: _per_run(values) for metric, values in self[name].every.items()}
            )
            for name in self.smoothers
        }
        return pd.concat(frames, names=["smoother", "run"])

    def to_latex(self, *metrics: str) -> str:
        """The printed table for the `booktabs` package, or its columns for these metrics."""
        head, *body = ([*map(_as_latex, row)] for row in self._rows(metrics))
        lines = [" & ".join(row) + r" \\" for row in (head, *body)]
        lines = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
        return "\n".join(
            [rf"\begin{{tabular}}{{l{'r' * len(head[1:])}}}", *lines, r"\end{tabular}"]
        )

    def __repr__(self) -> str:
        return markdown_table(self._rows())

    def _values(self, smoother: str, metric: str) -> Float[np.ndarray, "runs *_"]:
        if metric not in (scores := self[smoother].every):
            raise KeyError(f"No metric is named {metric!r}. There are {tuple(scores)}.")
        return scores[metric]

    def _is_defined(self, smoother: str, metric: str) -> bool:
        return not np.isnan(self._values(smoother, metric)).all()

    def _summary(
        self, smoother: str, against: str | None, metric: str, level: float, rank: int | None = None
    ) -> Mean:
        """Of a score, less another smoother's. Its axes after the first `rank` are averaged."""
        values, what = self._values(smoother, metric), f"{metric!r} of {smoother!r}"
        if against is not None:
            if (other := self._values(against, metric)).shape != values.shape:
                raise ValueError(f"{what} has another shape than that of {against!r}.")
            values, what = values - other, f"{what} or {against!r}"
        if rank is not None:
            values = values.mean(axis=tuple(range(1 + rank, values.ndim)))
        return Mean.of(_defined(values, what), level)

    def _rows(self, metrics: Sequence[str] = ()) -> list[list[str]]:
        """The mean ± the standard deviation over the runs. Empty columns are left out."""
        endings = {"iterations": "median sweeps", "status": "converged"}
        metrics = metrics or [
            *(m for m in self[self.smoothers[0]].every if m not in endings),
            *endings,
        ]
        columns = [[f"{len(self.scores)} runs", *self.smoothers]]
        for metric in metrics:
            cells = [_cell(metric, _per_run(self._values(s, metric))) for s in self.smoothers]
            if any(cells):
                columns.append([(TITLES | endings).get(metric, metric), *cells])
        return [[*map(str, row)] for row in zip(*columns, strict=True)]


def _per_run(values: Float[np.ndarray, "runs *_"]) -> Float[np.ndarray, " runs"]:
    return values.reshape(len(values), -1).mean(axis=1)


def _defined(values: Float[np.ndarray, "runs *_"], what: str) -> Float[np.ndarray, "fewer *_"]:
    """Without the runs that have no value at all."""
    undefined = np.isnan(values).reshape(len(values), -1).all(axis=1)
    if undefined.all():
        raise ValueError(f"{what} is NaN in every run. Give a metric that is defined for it.")
    if undefined.any():
        message = f"{what} is NaN in {undefined.sum()} of {len(values)} runs, which are left out."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return values[~undefined]


def _cell(metric: str, values: Float[np.ndarray, " runs"]) -> str:
    if np.isnan(values).all():
        return ""
    if metric == "iterations":
        return f"{np.median(values):.0f}"
    if metric == "status":
        return f"{np.mean(values == Status.CONVERGED):.1%}"
    return mean_and_spread(values)


def mean_and_spread(values: Float[np.ndarray, " runs"]) -> str:
    """Of the values that are not NaN. It says how many are."""
    undefined = np.isnan(values)
    if undefined.all():
        return ""
    with np.errstate(invalid="ignore", over="ignore"):  # of an infinite score
        mean, spread = values[~undefined].mean(), values[~undefined].std()
    style = ".3f" if 0.1 <= abs(mean) < 1000 else ".3g"
    remark = f" ({undefined.sum()} NaN)" if undefined.any() else ""
    return f"{mean:{style}} ± {spread:{style}}{remark}"


def markdown_table(rows: list[list[str]]) -> str:
    rows = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _as_latex(text: str) -> str:
    """Users' names stay text."""
    if text in ("E_R", "E_Q"):
        return f"${text}$"
    words = {"\\": "backslash", "^": "asciicircum", "~": "asciitilde", "<": "less", ">": "greater"}
    commands = {sign: rf"\text{word}{{}}" for sign, word in (words | {"|": "bar"}).items()}
    commands |= {"±": r"$\pm$", "[": "{[}", "*": "{*}"}
    return re.sub(r"[\\^~<>|±[*&%$#_{}]", lambda x: commands.get(x[0], "\\" + x[0]), text)
