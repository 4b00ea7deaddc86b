"""The two studies of Ardeshiri et al. (2015), with the corrections in `docs/method.md`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._core import BetaBartlett, Drifting, Inputs, Model, bind
from .._core.noise.point_estimate import PointEstimate
from .._core.smoother.method import posterior_of
from .._core.smoother.problem import Pair, State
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
from .simulate import draw, noise_roots

SWEEPS = 50
DISCOUNT = 0.98
Q0 = 27 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
R0 = 2 * np.array([[5.0, 1.0], [1.0, 5.0]])
"""These four are the paper's settings."""


def tracking_model(Q: Any, R: Any) -> Model:
    A, C = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]]), np.kron(np.eye(2), [[1.0, 0.0]])
    return Model(A=A, C=C, m0=np.array([0, 5, 0, 5]), P0=30**2 * np.eye(4), Q=Q, R=R)


class Scenario(NamedTuple):
    title: str
    steps: int
    truth: Model
    smoothers: dict[str, Model]
    published: dict[str, tuple[float, ...]]  # the paper's RMSE, E_R and E_Q

    def run(self, runs: int, **options: Any) -> Study:
        return run_study(
            self.truth,
            self.smoothers,
            steps=self.steps,
            runs=runs,
            iterations={name: SWEEPS for name, errors in self.published.items() if errors[1:]},
            metrics={"nees": None, "coverage": None},  # the paper's tables have neither
            **options,
        )

    def table(self, study: Study) -> str:
        rows = [["smoother", "RMSE", "paper", "E_R", "paper", "E_Q", "paper", "excess", "sweeps"]]
        for name in study.smoothers:
            scores, row = study[name], [name]
            published = [f"{value:.3f}" for value in self.published.get(name, ())] + [""] * 3
            for measure, value in zip(("rmse", "E_R", "E_Q"), published, strict=False):
                row += [mean_and_spread(scores[measure]), value]
            excess = np.mean(scores["rmse"] - study["Oracle-RTS"]["rmse"])
            rows.append([*row, f"{excess:.4f}", f"{np.median(scores['iterations']):.0f}"])
        filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
        table = markdown_table([list(row) for row in zip(*filled, strict=True)])
        return f"{self.title}, {len(study.scores)} runs\n\n{table}"


def _common(truth: Model, discount: float) -> dict[str, Model]:
    Q, R = BetaBartlett(Q0, discount), BetaBartlett(R0, discount)
    return {
        "Oracle-RTS": truth,
        "RTS": tracking_model(Q0, R0),
        "VBS-R": tracking_model(Q0, R),
        "VBS-RQ": tracking_model(Q, R),
    }


def varying_noise(K: int = 4000) -> Scenario:
    wave = np.cos(4 * np.pi * np.arange(K + 1) / K)[:, None, None]
    truth = tracking_model((2 + wave[:-1]) / 3 * Q0, (2 - wave) * R0)
    published = {
        "Oracle-RTS": (3.608,),
        "RTS": (3.879,),
        "VBS-R": (3.712, 1.687),
        "VBS-RQ": (3.653, 1.485, 1.572),
    }
    return Scenario("Time-varying noise", K + 1, truth, _common(truth, DISCOUNT), published)


def beyond_the_paper() -> Scenario:
    """The time-varying study again, with the recommended noise model."""
    varying, R = varying_noise(), Drifting(R0, DISCOUNT)
    smoothers = {"Oracle-RTS": varying.truth} | {
        f"Drifting, {structure}": tracking_model(Drifting(Q0, DISCOUNT, structure=structure), R)
        for structure in ("full", "scale")
    }
    title = "Time-varying noise, beyond the paper"
    return varying._replace(title=title, smoothers=smoothers, published={})


def fixed_noise(K: int = 1000) -> Scenario:
    truth = tracking_model(Q0 / 3, 2 * R0)
    others = {
        "EMS-RQ": tracking_model(PointEstimate(Q0), PointEstimate(R0)),
        "VBS-RQ-D": tracking_model(*(BetaBartlett(S, structure="diagonal") for S in (Q0, R0))),
    }
    published = {
        "Oracle-RTS": (3.399,),
        "RTS": (3.786,),
        "VBS-R": (3.595, 1.326),
        "VBS-RQ": (3.402, 0.929, 0.668),
        "EMS-RQ": (3.407, 0.975, 0.851),
        "VBS-RQ-D": (3.433, 1.764, 1.515),
    }
    return Scenario("Fixed noise", K + 1, truth, _common(truth, 1.0) | others, published)


def noise_over_time(model: Model, y: Array, iterations: int | None) -> Pair:
    """The estimates of Q and R. For one run, the model's structure is not worth compiling."""
    return _noise_of(Inputs(model, y, settings_for(y.dtype, iterations, loop=loop_for(None))))


@jit
def _noise_of(inputs: Inputs) -> Pair:
    posterior = posterior_of(inputs)
    return Pair(posterior.Q.mean, posterior.R.mean)


def sweep_by_sweep(scenario: Scenario, name: str, runs: int, seed: int) -> Pair:
    """A smoother's estimates of constant Q and R after each sweep, as (runs, sweeps, d, d)."""
    common = (
        scenario.truth,
        noise_roots(scenario.truth, scenario.steps),
        with_patterns(scenario.smoothers[name], scenario.steps, runs),
    )
    own, shared = eqx.partition((common, np.arange(runs)), (False, True))
    entries = entries_of(scenario.steps, len(Q0), len(R0))
    return concatenated(in_chunks(_tracer(scenario.steps, runs, seed), shared, own, entries), runs)


def _tracer(steps: int, runs: int, seed: int) -> Callable[[tuple], Pair]:
    def trace(inputs: tuple) -> Pair:
        (truth, roots, model), number = inputs
        _, y = draw(steps, truth, roots, run_key(seed, number), loop := loop_for(None, runs))
        problem = bind(model, y, loop)

        def advance(state: State, _: None) -> tuple[State, Pair]:
            state = FUSION.run_often(next_state, problem, state)
            Q, R = problem.posteriors(state, problem.evidence(problem.given(state)))
            return state, Pair(Q.mean[0], R.mean[0])

        return loops.scan(advance, problem.initial(), length=SWEEPS)[1]

    return trace
