"""The two studies of Ardeshiri et al. (2015), with the corrections in `docs/method.md`.

A target moves in a plane with nearly constant velocity, and its position is measured once a second.
The state is (position, velocity) along each axis. The smoothers start from the nominal Q₀ and R₀,
and the true noise at step k of K is

    time-varying    Q = (2 + cos(4πk / K)) Q₀ / 3,    R = (2 - cos(4πk / K)) R₀
    fixed           Q = Q₀ / 3,                       R = 2 R₀

`jaxvbs reproduce` prints the tables, and draws the figures from the last two functions' results.
The benchmarks use these models too.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import BetaBartlett, Drifting, Inputs, Model, NoiseModel, bind
from .._core.noise.point_estimate import PointEstimate
from .._core.smoother.method import posterior_of
from .._core.smoother.state import Pair, State
from .._core.smoother.sweep import next_state
from .._core.tracing import loops
from .._fusion.backend import FUSION
from .._runtime.devices import concatenated, entries_of, in_chunks
from .._runtime.placement import loop_for
from .._runtime.programs import jit
from .._runtime.smooth import settings_for
from .._runtime.structure import with_patterns
from .runner import run_study
from .scores import Study, markdown_table, mean_and_spread
from .setup import run_key
from .simulate import Roots, draw, noise_roots

SWEEPS = 50
"""The paper's fixed count of sweeps."""

DISCOUNT = 0.98
"""The paper's discount for the time-varying noise."""

Q0 = 27 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
"""The nominal Q: white acceleration along each axis. The paper's results need σ² = 27."""

R0 = 2 * np.array([[5.0, 1.0], [1.0, 5.0]])
"""The paper's nominal R."""

ORACLE = "Oracle-RTS"
"""The name of the smoother that is given the true noise."""

PUBLISHED_MEASURES = ("rmse", "E_R", "E_Q")


def tracking_model(Q: ArrayLike | NoiseModel, R: ArrayLike | NoiseModel) -> Model:
    """Return the paper's model with this noise."""
    A = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
    C = np.kron(np.eye(2), [[1.0, 0.0]])
    return Model(A=A, C=C, m0=np.array([0, 5, 0, 5]), P0=30**2 * np.eye(4), Q=Q, R=R)


class Scenario(NamedTuple):
    """One study, with the results that the paper prints for it.

    Attributes:
        title: For its table.
        steps: The length of each run.
        truth: The model that the runs are drawn from.
        smoothers: By name.
        published: For each smoother, the paper's RMSE, then E_R and E_Q if it learns that noise.
    """

    title: str
    steps: int
    truth: Model
    smoothers: dict[str, Model]
    published: dict[str, tuple[float, ...]]

    def run(self, runs: int, **options: Any) -> Study:
        """Run the study, with further `options` for `run_study`.

        Those of the paper's smoothers that learn a noise run its fixed count of sweeps.
        """
        learners = [name for name, results in self.published.items() if len(results) > 1]
        return run_study(
            self.truth,
            self.smoothers,
            steps=self.steps,
            runs=runs,
            iterations=dict.fromkeys(learners, SWEEPS),
            metrics={"nees": None, "coverage": None},  # the paper's tables have neither
            **options,
        )

    def table(self, study: Study) -> str:
        """Return the study's results beside the paper's, in Markdown, without empty columns."""
        header = ["smoother", "RMSE", "paper", "E_R", "paper", "E_Q", "paper", "excess", "sweeps"]
        rows = [self._row(study, name) for name in study.smoothers]
        columns = zip(header, *rows, strict=True)
        filled_columns = [column for column in columns if any(column[1:])]
        table = markdown_table([list(row) for row in zip(*filled_columns, strict=True)])
        return f"{self.title}, {len(study.scores)} runs\n\n{table}"

    def _row(self, study: Study, name: str) -> list[str]:
        scores = study[name]
        published = dict(zip(PUBLISHED_MEASURES, self.published.get(name, ()), strict=False))
        row = [name]
        for measure in PUBLISHED_MEASURES:
            row.append(mean_and_spread(scores[measure]))
            row.append(f"{published[measure]:.3f}" if measure in published else "")
        excess_rmse = np.mean(scores["rmse"] - study[ORACLE]["rmse"])
        sweeps = np.median(scores["iterations"])
        return [*row, f"{excess_rmse:.4f}", f"{sweeps:.0f}"]


def _smoothers_of_both_studies(truth: Model, discount: float) -> dict[str, Model]:
    """Return RTS with the true and the nominal noise, and VB smoothers for R and for both."""
    Q = BetaBartlett(Q0, discount)
    R = BetaBartlett(R0, discount)
    return {
        ORACLE: truth,
        "RTS": tracking_model(Q0, R0),
        "VBS-R": tracking_model(Q0, R),
        "VBS-RQ": tracking_model(Q, R),
    }


def varying_noise(K: int = 4000) -> Scenario:
    """Return the paper's first study, with K transitions."""
    wave = np.cos(4 * np.pi * np.arange(K + 1) / K)[:, None, None]
    truth = tracking_model(Q=(2 + wave[:-1]) / 3 * Q0, R=(2 - wave) * R0)
    smoothers = _smoothers_of_both_studies(truth, DISCOUNT)
    published = {
        ORACLE: (3.608,),
        "RTS": (3.879,),
        "VBS-R": (3.712, 1.687),
        "VBS-RQ": (3.653, 1.485, 1.572),
    }
    return Scenario("Time-varying noise", K + 1, truth, smoothers, published)


def beyond_the_paper() -> Scenario:
    """Return the time-varying study again, with the recommended noise model."""
    varying = varying_noise()
    R = Drifting(R0, DISCOUNT)
    smoothers = {ORACLE: varying.truth}
    for structure in ("full", "scale"):
        Q = Drifting(Q0, DISCOUNT, structure=structure)
        smoothers[f"Drifting, {structure}"] = tracking_model(Q, R)
    title = "Time-varying noise, beyond the paper"
    return varying._replace(title=title, smoothers=smoothers, published={})


def fixed_noise(K: int = 1000) -> Scenario:
    """Return the paper's second study. It adds EM, and a VB smoother with diagonal covariances."""
    truth = tracking_model(Q=Q0 / 3, R=2 * R0)
    smoothers = _smoothers_of_both_studies(truth, discount=1.0)
    smoothers["EMS-RQ"] = tracking_model(PointEstimate(Q0), PointEstimate(R0))
    smoothers["VBS-RQ-D"] = tracking_model(
        BetaBartlett(Q0, structure="diagonal"), BetaBartlett(R0, structure="diagonal")
    )
    published = {
        ORACLE: (3.399,),
        "RTS": (3.786,),
        "VBS-R": (3.595, 1.326),
        "VBS-RQ": (3.402, 0.929, 0.668),
        "EMS-RQ": (3.407, 0.975, 0.851),
        "VBS-RQ-D": (3.433, 1.764, 1.515),
    }
    return Scenario("Fixed noise", K + 1, truth, smoothers, published)


# What the figures show.


def noise_over_time(
    model: Model, y: Float[Array, "T ny"], iterations: int | None
) -> Pair[Float[Array, "steps d d"]]:
    """Return the posterior means of Q and R at each step of one run.

    For one run it is not worth compiling a program for the model's zeros and ones.
    """
    settings = settings_for(y.dtype, iterations, loop=loop_for(None))
    return _noise_means(Inputs(model, y, settings))


@jit
def _noise_means(inputs: Inputs) -> Pair[Float[Array, "steps d d"]]:
    posterior = posterior_of(inputs)
    return Pair(posterior.Q.mean, posterior.R.mean)


def sweep_by_sweep(scenario: Scenario, name: str, runs: int, seed: int) -> Pair:
    """Return the named smoother's estimates of a constant Q and R after each sweep.

    Each is a NumPy array of shape (runs, sweeps, d, d). The runs are the first of those that
    `scenario.run` draws with this seed.
    """
    steps = scenario.steps

    def estimates_of_run(
        inputs: tuple[tuple[Model, Roots, Model], Int[Array, ""]],
    ) -> Pair[Float[Array, "sweeps d d"]]:
        (truth, roots, model), run_number = inputs
        key = run_key(seed, run_number)
        loop = loop_for(None, runs)
        _, y = draw(steps, truth, roots, key, loop)
        problem = bind(model, y, loop)

        def advance(state: State, _: None) -> tuple[State, Pair[Float[Array, "d d"]]]:
            state = FUSION.run_often(next_state, problem, state)
            Q, R = problem.posteriors(state, problem.smoothed_noises(problem.given(state)))
            return state, Pair(Q.mean[0], R.mean[0])

        _, estimates = loops.scan(advance, problem.initial(), length=SWEEPS)
        return estimates

    roots = noise_roots(scenario.truth, steps)
    model = with_patterns(scenario.smoothers[name], steps, runs)
    inputs = ((scenario.truth, roots, model), np.arange(runs))
    per_run, shared = eqx.partition(inputs, (False, True))
    entries = entries_of(steps, len(Q0), len(R0))
    return concatenated(in_chunks(estimates_of_run, shared, per_run, entries), runs)
