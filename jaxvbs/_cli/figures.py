"""The paper's figures."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from .._studies.paper import SWEEPS, Scenario, noise_over_time, sweep_by_sweep
from .._studies.simulate import known_covariances
from .picture import save

# The entries that the paper shows: the noise, the row, the column and the unit.
_ENTRIES = [
    ("R", 0, 0, "m²"),
    ("R", 0, 1, "m²"),
    ("Q", 0, 0, "m²"),
    ("Q", 1, 1, "m²/s²"),
    ("Q", 0, 1, "m²/s"),
]


def draw_noise_over_time(scenario: Scenario, beyond: Scenario, y: Array, path: Path) -> None:
    figure, panels = _panels(scenario, "time (s)")
    for name, iterations in (("VBS-RQ", SWEEPS), ("Drifting, full", None)):
        found = noise_over_time((scenario.smoothers | beyond.smoothers)[name], y, iterations)
        for ax, noise, i, j in panels:
            ax.plot(np.asarray(getattr(found, noise))[:, i, j], linewidth=0.9, label=name)
    _finish(figure, "The estimates of one run", path)


def draw_convergence(scenario: Scenario, runs: int, seed: int, path: Path) -> None:
    figure, panels = _panels(scenario, "sweeps")
    sweeps = np.arange(1, SWEEPS + 1)
    for name in ("VBS-RQ", "EMS-RQ"):
        estimates = sweep_by_sweep(scenario, name, runs, seed)
        for ax, noise, i, j in panels:
            low, middle, high = np.percentile(getattr(estimates, noise)[..., i, j], [5, 50, 95], 0)
            (line,) = ax.plot(sweeps, middle, label=name)
            ax.fill_between(sweeps, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    _finish(figure, f"Medians and 5–95% bands\nof {runs} runs", path)


def _panels(scenario: Scenario, x_label: str) -> tuple[Figure, list[tuple[Any, str, int, int]]]:
    """One panel for each entry, with its true value."""
    figure, panels = Figure((11, 6), layout="constrained"), []
    truth = dict(zip("QR", map(np.asarray, known_covariances(scenario.truth)), strict=True))
    for place, (noise, i, j, unit) in zip((1, 2, 4, 5, 6), _ENTRIES, strict=True):
        ax = figure.add_subplot(2, 3, place, xlabel=x_label)
        ax.set_ylabel(f"{noise}[{i}, {j}] ({unit})")
        value: Any = truth[noise][..., i, j]
        (ax.plot if value.ndim else ax.axhline)(value, color="black", label="true", zorder=3)
        panels.append((ax, noise, i, j))
    return figure, panels


def _finish(figure: Figure, title: str, path: Path) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, title=title, loc="center", bbox_to_anchor=(0.84, 0.77), frameon=False)
    save(figure, path)
