"""`Study`, the result of `run_study`: every run's scores, their paired differences, and tables.

While a study runs, its scores are held in `Chunk`s, each for some of the runs. All of this is in
NumPy. A score that is not defined, or was not taken, is NaN.
"""

import dataclasses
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
"""The measures in `Study.scores`, in the order of its last axis."""

BUILT_IN = (*MEASURES, "nees", "coverage")
"""All measures that a study takes unless they are turned off."""

TITLES = {"rmse": "RMSE", "nees": "NEES"}
"""What tables and plots call a measure, where that is not its name."""

_LAST_COLUMNS = {"iterations": "median sweeps", "status": "converged"}
"""The measures of how the sweeps ended, which come last in a table, with their titles there."""

Scores = dict[tuple[str, str], Float[np.ndarray, "runs *_"]]
"""Scores by the names of the smoother and the metric."""


class Chunk(NamedTuple):
    """The numbers of some runs, and their scores in the same order."""

    runs: Int[np.ndarray, " runs"]
    scores: Scores


def joined(chunks: Iterable[Chunk], runs: Int[np.ndarray, " runs"]) -> Chunk:
    """Return one chunk of exactly these runs, whose numbers must be sorted.

    A score that a chunk does not have is NaN for that chunk's runs.
    """
    scores: Scores = {}
    for chunk in chunks:
        is_wanted = np.isin(chunk.runs, runs)
        rows = np.searchsorted(runs, chunk.runs[is_wanted])
        for key, values in chunk.scores.items():
            if key not in scores:
                scores[key] = np.full((len(runs), *values.shape[1:]), np.nan, values.dtype)
            scores[key][rows] = values[is_wanted]
    return Chunk(runs, scores)


def stacked_measures(
    scores: Scores, smoothers: Sequence[str]
) -> Float[np.ndarray, "runs smoothers 5"]:
    """Return the `MEASURES` as one array, with NaN for those that were not taken."""
    example = next(iter(scores.values()))
    not_taken = np.full(len(example), np.nan, example.dtype)
    table = []
    for smoother in smoothers:
        table.append([scores.get((smoother, measure), not_taken) for measure in MEASURES])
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

        n = len(values)
        tail = tail_probability(level)
        mean = values.mean(axis=0)
        if n < 2:
            return cls(mean, mean - np.inf, mean + np.inf)
        t = -stdtrit(n - 1, tail)
        half_width = t * values.std(axis=0, ddof=1) / n**0.5
        return cls(mean, mean - half_width, mean + half_width)

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            return f"Mean(of shape {np.shape(self.mean)}, with .mean, .lower and .upper)"
        return f"{self.mean:.4g} ({self.lower:.4g} to {self.upper:.4g})"


class _ScoresByMetric(dict[str, np.ndarray]):
    """One smoother's scores. "nees" and "coverage" can be looked up, but are not among its keys.

    So a program that unpacks the five `MEASURES` of a study with no metrics keeps working.

    Attributes:
        complete: A plain dict that lists all scores.
    """

    def __init__(self, scores: dict[str, np.ndarray]) -> None:
        unlisted = set(BUILT_IN) - set(MEASURES)
        super().__init__({name: values for name, values in scores.items() if name not in unlisted})
        self.complete = scores

    def __missing__(self, metric: str) -> np.ndarray:
        return self.complete[metric]

    def __contains__(self, metric: object) -> bool:
        return metric in self.complete or super().__contains__(metric)

    def get(self, metric: str, default: Any = None) -> Any:
        return self[metric] if metric in self else default  # noqa: SIM401


@dataclasses.dataclass(frozen=True)
class Study:
    """The result of `run_study`, which holds the scores of every run.

    `study["smoother"]["rmse"]` is an array with one score for each run. Besides your own metrics,
    there are "rmse", "E_R" and "E_Q" (the errors of the learned R and Q), "iterations", "status",
    "nees" and "coverage". A metric that is not defined for a smoother is NaN.

    Attributes:
        smoothers: The names of the smoothers.
        scores: The first five built-in metrics, in that order, of shape (runs, smoothers, 5).
    """

    smoothers: tuple[str, ...]
    scores: Float[np.ndarray, "runs smoothers 5"]
    _others: Mapping[str, dict[str, np.ndarray]] | None = None  # by smoother, and then by metric

    @classmethod
    def of(cls, smoothers: tuple[str, ...], scores: Scores, metrics: Iterable[str]) -> "Study":
        """Return the study of these scores. `metrics` holds the names of the user's metrics."""
        table = stacked_measures(scores, smoothers)
        not_taken = np.full_like(table[:, 0, 0], np.nan)
        all_names = dict.fromkeys([*BUILT_IN, *metrics])  # each name once, in order
        other_names = [name for name in all_names if name not in MEASURES]
        others = {}
        for smoother in smoothers:
            others[smoother] = {
                name: scores.get((smoother, name), not_taken) for name in other_names
            }
        return cls(smoothers, table, others)

    def __getitem__(self, smoother: str) -> _ScoresByMetric:
        if smoother not in self.smoothers:
            raise KeyError(f"No smoother is named {smoother!r}. There are {self.smoothers}.")
        columns = self.scores[:, self.smoothers.index(smoother)].T
        measures = dict(zip(MEASURES, columns, strict=True))
        others = (self._others or {}).get(smoother, {})
        return _ScoresByMetric(measures | others)

    def compare(self, a: str, b: str, metric: str = "rmse", level: float = 0.95) -> Mean:
        """Return the paired difference in a metric: smoother a's score minus smoother b's.

        The difference is taken within each run, and then averaged over the runs.

        Returns:
            The `mean` difference, and the `lower` and `upper` ends of its confidence interval at
            `level`. Each has the shape of one run's score. A run whose score is NaN is left out,
            with a warning.
        """
        return self._summary(a, b, metric, level)

    def to_frame(self) -> "pd.DataFrame":
        """Return a DataFrame with a row for each smoother and run, and a column for each metric.

        A score that is an array is reduced to the mean of its entries.
        """
        import pandas as pd

        frames = {}
        for smoother in self.smoothers:
            scores = self[smoother].complete
            columns = {metric: _mean_of_each_run(values) for metric, values in scores.items()}
            frames[smoother] = pd.DataFrame(columns)
        return pd.concat(frames, names=["smoother", "run"])

    def to_latex(self, *metrics: str) -> str:
        """Return the printed table as `booktabs` LaTeX, for these metrics or by default all."""
        header, *body = self._rows(metrics)
        alignment = "l" + "r" * (len(header) - 1)
        lines = [
            r"\begin{tabular}{" + alignment + "}",
            r"\toprule",
            _latex_row(header),
            r"\midrule",
            *map(_latex_row, body),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return markdown_table(self._rows())

    def _values(self, smoother: str, metric: str) -> Float[np.ndarray, "runs *_"]:
        scores = self[smoother].complete
        if metric not in scores:
            raise KeyError(f"No metric is named {metric!r}. There are {tuple(scores)}.")
        return scores[metric]

    def _is_defined(self, smoother: str, metric: str) -> bool:
        return not np.isnan(self._values(smoother, metric)).all()

    def _summary(
        self, smoother: str, against: str | None, metric: str, level: float, rank: int | None = None
    ) -> Mean:
        """Return the mean of a score over the runs, with its confidence interval at this level.

        With `against`, that smoother's score in the same run is subtracted. With `rank`, a run's
        score keeps only so many leading axes, and is averaged over the others.
        """
        values = self._values(smoother, metric)
        subject = f"{metric!r} of {smoother!r}"
        if against is not None:
            baseline = self._values(against, metric)
            if baseline.shape != values.shape:
                raise ValueError(f"{subject} has another shape than that of {against!r}.")
            values = values - baseline
            subject = f"{subject} or {against!r}"
        if rank is not None:
            values = values.mean(axis=tuple(range(1 + rank, values.ndim)))
        return Mean.of(_defined_runs(values, subject), level)

    def _rows(self, metrics: Sequence[str] = ()) -> list[list[str]]:
        """Return the cells of the table: a header, and then a row for each smoother.

        There is a column for each of these metrics, or by default for all, unless it is empty.
        """
        if not metrics:
            all_names = self[self.smoothers[0]].complete
            metrics = [name for name in all_names if name not in _LAST_COLUMNS]
            metrics += list(_LAST_COLUMNS)
        titles = TITLES | _LAST_COLUMNS
        columns = [[f"{len(self.scores)} runs", *self.smoothers]]
        for metric in metrics:
            cells = [_cell(metric, self._values(smoother, metric)) for smoother in self.smoothers]
            if any(cells):
                columns.append([titles.get(metric, metric), *cells])
        return [list(map(str, row)) for row in zip(*columns, strict=True)]


def _mean_of_each_run(values: Float[np.ndarray, "runs *_"]) -> Float[np.ndarray, " runs"]:
    return values.reshape(len(values), -1).mean(axis=1)


def _defined_runs(
    values: Float[np.ndarray, "runs *_"], subject: str
) -> Float[np.ndarray, "fewer *_"]:
    """Return the scores without the runs that are wholly NaN. A message calls them `subject`."""
    is_undefined = np.isnan(values).reshape(len(values), -1).all(axis=1)
    if is_undefined.all():
        raise ValueError(f"{subject} is NaN in every run. Give a metric that is defined for it.")
    if is_undefined.any():
        warnings.warn(
            f"{subject} is NaN in {is_undefined.sum()} of {len(values)} runs, which are left out.",
            RuntimeWarning,
            stacklevel=4,  # the caller of `Study.compare`
        )
    return values[~is_undefined]


# Tables.

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # At the start of a row, these two would be read as options of the \\ that ends the last one.
    "[": "{[}",
    "*": "{*}",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}


def _cell(metric: str, scores: Float[np.ndarray, "runs *_"]) -> str:
    """Return a score's summary over the runs, which is empty if the score is never defined."""
    values = _mean_of_each_run(scores)
    if np.isnan(values).all():
        return ""
    if metric == "iterations":
        return f"{np.median(values):.0f}"
    if metric == "status":
        return f"{np.mean(values == Status.CONVERGED):.1%}"
    return mean_and_spread(values)


def mean_and_spread(values: Float[np.ndarray, " runs"]) -> str:
    """Return the mean ± the standard deviation, and the count of any NaN that they leave out."""
    is_undefined = np.isnan(values)
    if is_undefined.all():
        return ""
    defined_values = values[~is_undefined]
    with np.errstate(invalid="ignore", over="ignore"):  # a score may be infinite
        mean = defined_values.mean()
        spread = defined_values.std()
    suits_three_decimals = 0.1 <= abs(mean) < 1000
    style = ".3f" if suits_three_decimals else ".3g"
    remark = f" ({is_undefined.sum()} NaN)" if is_undefined.any() else ""
    return f"{mean:{style}} ± {spread:{style}}{remark}"


def markdown_table(rows: list[list[str]]) -> str:
    """Return a table whose columns line up. The first row is its header."""
    escaped_rows = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*escaped_rows, strict=True)]
    header, *body = escaped_rows
    rule = ["-" * width for width in widths]

    def line(row: list[str]) -> str:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        return f"| {' | '.join(cells)} |"

    return "\n".join(line(row) for row in (header, rule, *body))


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(_as_latex, cells)) + r" \\"


def _as_latex(text: str) -> str:
    """Return E_R and E_Q as mathematics, and any other text with LaTeX's special signs escaped."""
    if text in ("E_R", "E_Q"):
        return f"${text}$"
    return text.translate(str.maketrans(_LATEX_ESCAPES))
