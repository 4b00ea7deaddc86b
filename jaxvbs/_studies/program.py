"""The part of a study that stays on the device, from each run's key to its scores."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._core import Inputs, Model, Posterior, TimeLoop, working_dtype
from .._core.smoother.posterior import invalid_unless
from .._fusion.lanes import posteriors_in_lanes
from .._live.filter import Filter
from .._runtime.sequential import Laned
from .._runtime.shared import posterior_with_gaps
from .._runtime.smooth import kernel, settings_for
from .._runtime.structure import LANES
from .lifted import Lifted
from .measures import SmootherResult, measures
from .simulate import draw


class Run(NamedTuple):
    """The true states, and the measurements."""

    x: PyTree
    y: Float[Array, "T *ny"]


class RunScores(NamedTuple):
    """One smoother's scores on one run, and its estimate if a metric on the host needs that."""

    scores: dict[str, Array]
    estimate: SmootherResult | None


class Contender(eqx.Module):
    """One smoother of a study, and the metrics that can be traced on its estimates.

    Attributes:
        source: What gives the estimate. A function may return a model or a filter, or an estimate.
        metrics: The user's.
        left_out: The built-in measures that are not wanted.
        iterations: As in `smooth`.
        lanes: How many runs sweep side by side on a CPU, or zero.
        together: Whether a group of runs shares its covariances.
        loop: Over time, for a model.
        host_needs_estimate: Whether a metric cannot be traced.
    """

    source: Model | Filter | Lifted
    metrics: dict[str, Lifted]
    left_out: tuple[str, ...] = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)
    loop: TimeLoop
    lanes: int = eqx.field(static=True, default=0)
    together: bool = eqx.field(static=True, default=False)
    host_needs_estimate: bool = eqx.field(static=True, default=False)

    def estimate(self, y: Float[Array, "T *ny"]) -> tuple[Model | None, SmootherResult]:
        """The model that was smoothed, or None, and the estimate."""
        source = self.source(y) if isinstance(self.source, Lifted) else self.source
        if isinstance(source, Model):
            return source, kernel(self._inputs(source, y))
        return None, filtered(source, y) if isinstance(source, Filter) else source

    def on_one(self, truth: Model | None, run: Run) -> RunScores:
        return self._report(truth, run, *self.estimate(run.y))

    def on_several(self, truth: Model | None, runs: Run) -> RunScores:
        """On a CPU, a few runs can share the vector lanes, or their covariances."""
        if not isinstance(model := self.source, Model) or not (self.lanes or self.together):
            return lax.map(functools.partial(self.on_one, truth), runs)

        def inputs_of(run: Run) -> Inputs:
            return self._inputs(model, run.y)

        def report(run: Run, posterior: Posterior) -> RunScores:
            return self._report(truth, run, model, posterior)

        def without_gaps(run: Run) -> RunScores:
            inputs = inputs_of(run)
            posterior = posterior_with_gaps(inputs, jnp.zeros(inputs.y.shape, inputs.y.dtype))
            is_valid = jnp.isfinite(run.y).all()
            scores, _ = report(run, posterior)
            status = invalid_unless(is_valid, posterior).status
            scores = {name: jnp.where(is_valid, x, jnp.nan) for name, x in scores.items()}
            kept = {"status": status, "iterations": posterior.iterations}
            scores |= {name: x for name, x in kept.items() if name not in self.left_out}
            return RunScores(scores, posterior if self.host_needs_estimate else None)

        if self.lanes:
            return posteriors_in_lanes(inputs_of, runs, report)
        return jax.vmap(without_gaps)(runs)

    def _inputs(self, model: Model, y: Float[Array, "T *ny"]) -> Inputs:
        y = y.reshape(len(y), -1).astype(working_dtype(y, model))
        return Inputs(model, y, settings_for(y.dtype, self.iterations, loop=self.loop))

    def _report(
        self, truth: Model | None, run: Run, model: Model | None, estimate: SmootherResult
    ) -> RunScores:
        built_in = measures(truth, run.x, model, estimate, self.loop)
        scores = {name: score for name, score in built_in.items() if name not in self.left_out}
        scores |= {name: metric(run.x, estimate) for name, metric in self.metrics.items()}
        return RunScores(scores, estimate if self.host_needs_estimate else None)


def filtered(live: Filter, y: Float[Array, "T *ny"]) -> SmootherResult:
    """Its estimate of each step's state. With a lag, empty rows at the end give the last."""
    rows = jnp.concatenate([y, jnp.full((live.lag, *y.shape[1:]), jnp.nan)]) if live.lag else y
    _, estimates = lax.scan(live.step, live.init(), rows)
    return jax.tree.map(lambda leaf: leaf[live.lag :], estimates)


class Simulation(eqx.Module):
    """`simulate` as a function of the key, with the model's noise factored once for all runs."""

    model: Model
    roots: tuple[Array, ...]
    steps: int = eqx.field(static=True)
    loop: TimeLoop

    def __call__(self, key: PRNGKeyArray) -> Run:
        return Run(*draw(self.steps, self.model, self.roots, key, self.loop))


class StudyProgram(eqx.Module):
    """All that the runs share. It is a pytree, so a study with new values compiles nothing.

    Attributes:
        seed: The data of the study's key.
        simulator: From a key to a run. None if the host draws the runs.
        contenders: By name.
        host_needs_runs: Whether a smoother or a metric cannot be traced.
    """

    seed: UInt32[Array, " words"]
    simulator: Simulation | Lifted | None
    contenders: dict[str, Contender]
    host_needs_runs: bool = eqx.field(static=True)

    @property
    def truth(self) -> Model | None:
        return self.simulator.model if isinstance(self.simulator, Simulation) else None

    def run(self, given: Int[Array, ""] | Run) -> Run:
        """From its number, unless the host has drawn it."""
        if isinstance(given, Run):
            return given
        assert self.simulator is not None
        return self.simulator(jax.random.fold_in(jax.random.wrap_key_data(self.seed), given))

    @property
    def mapped(self) -> Callable[[tuple], "RunResult"]:
        """The function of `(program, given)` that is mapped over the runs."""
        contenders = self.contenders.values()
        # The last group is filled up, which is not worth it beside a smoother that gains nothing.
        all_known = bool(contenders) and all(contender.together for contender in contenders)
        lanes = (contender.lanes for contender in contenders if contender.lanes)
        group = min(lanes, default=max(LANES) if all_known else 0)
        return Laned(_one_run, _several_runs, group) if group else _one_run


class RunResult(NamedTuple):
    reports: dict[str, RunScores]
    run: Run | None


def _one_run(inputs: tuple[StudyProgram, Array | Run]) -> RunResult:
    program, given = inputs
    run = program.run(given)
    reports = {name: each.on_one(program.truth, run) for name, each in program.contenders.items()}
    return RunResult(reports, run if program.host_needs_runs else None)


def _several_runs(shared: tuple[StudyProgram, None], own: tuple[None, Array | Run]) -> RunResult:
    program, given = shared[0], own[1]
    runs, truth = lax.map(lambda one: program.run(one), given), program.truth
    reports = {name: each.on_several(truth, runs) for name, each in program.contenders.items()}
    return RunResult(reports, runs if program.host_needs_runs else None)
