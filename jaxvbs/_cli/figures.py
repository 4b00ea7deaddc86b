"""The paper's two figures, for `jaxvbs reproduce`.

Each has a panel for five entries of R and Q, which shows the estimates beside the true value.
"""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._studies.paper import SWEEPS, Scenario, noise_over_time, sweep_by_sweep
from .._studies.simulate import known_covariances
from .picture import save


class _ShownEntry(NamedTuple):
    """An entry of a noise covariance, and the panel that shows it."""

    noise: Literal["Q", "R"]
    row: int
    column: int
    unit: str
    panel: int  # in a grid of two rows of three, counted from 1

    def select(
        self, Q: Float[Array, "*lead nw nw"], R: Float[Array, "*lead ny ny"]
    ) -> Float[np.ndarray, "*lead"]:
        covariance = Q if self.noise == "Q" else R
        return np.asarray(covariance)[..., self.row, self.column]


_ENTRIES = (
    _ShownEntry("R", 0, 0, "m²", panel=1),
    _ShownEntry("R", 0, 1, "m²", panel=2),
    _ShownEntry("Q", 0, 0, "m²", panel=4),
    _ShownEntry("Q", 1, 1, "m²/s²", panel=5),
    _ShownEntry("Q", 0, 1, "m²/s", panel=6),
)
"""The entries that the paper shows. The third panel's place is left for the legend."""

_LEGEND_CENTRE = (0.84, 0.77)
"""The middle of that place, in fractions of the figure."""


def draw_noise_over_time(
    scenario: Scenario, beyond: Scenario, y: Float[Array, "T ny"], path: Path
) -> None:
    """Draw the time-varying noise that two smoothers estimate from the measurements of one run.

    One is the paper's, after its fixed count of sweeps. The other is `Drifting`, from the scenario
    `beyond`, which runs to convergence.
    """
    figure, panels = _panels_with_truth(scenario, "time (s)")
    smoothers = scenario.smoothers | beyond.smoothers
    for name, iterations in (("VBS-RQ", SWEEPS), ("Drifting, full", None)):
        estimates = noise_over_time(smoothers[name], y, iterations)
        for entry, ax in panels.items():
            ax.plot(entry.select(estimates.Q, estimates.R), linewidth=0.9, label=name)
    _save_with_legend(figure, "The estimates of one run", path)


def draw_convergence(scenario: Scenario, runs: int, seed: int, path: Path) -> None:
    """Draw the estimates of constant noise after each sweep, by variational Bayes and by EM."""
    figure, panels = _panels_with_truth(scenario, "sweeps")
    sweeps = np.arange(1, SWEEPS + 1)
    for name in ("VBS-RQ", "EMS-RQ"):
        estimates = sweep_by_sweep(scenario, name, runs, seed)
        for entry, ax in panels.items():
            by_run_and_sweep = entry.select(estimates.Q, estimates.R)
            lower, median, upper = np.percentile(by_run_and_sweep, [5, 50, 95], axis=0)
            (line,) = ax.plot(sweeps, median, label=name)
            ax.fill_between(sweeps, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    _save_with_legend(figure, f"Medians and 5–95% bands\nof {runs} runs", path)


def _panels_with_truth(scenario: Scenario, x_label: str) -> tuple[Figure, dict[_ShownEntry, Axes]]:
    """Return a figure and each entry's panel, in which the true value is already drawn."""
    figure = Figure((11, 6), layout="constrained")
    true_Q, true_R = known_covariances(scenario.truth)
    panels = {}
    for entry in _ENTRIES:
        ax = figure.add_subplot(2, 3, entry.panel, xlabel=x_label)
        ax.set_ylabel(f"{entry.noise}[{entry.row}, {entry.column}] ({entry.unit})")
        truth = entry.select(true_Q, true_R)
        if truth.ndim:  # it varies in time
            ax.plot(truth, color="black", label="true", zorder=3)
        else:
            ax.axhline(float(truth), color="black", label="true", zorder=3)
        panels[entry] = ax
    return figure, panels


def _save_with_legend(figure: Figure, title: str, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, title=title, loc="center", bbox_to_anchor=_LEGEND_CENTRE, frameon=False
    )
    save(figure, path)
