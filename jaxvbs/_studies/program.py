"""The part of a study that runs on the device, from each run's key to its scores.

A `StudyProgram` is a pytree that holds the simulator, and a `Contender` for each smoother that can
be traced. `setup.py` builds it, and `runner.py` maps it over the runs. Only the scores come back to
the host, unless a function that cannot be traced needs a run or an estimate there.
"""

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
from .._runtime.common_covariances import posterior_with_gaps
from .._runtime.sequential import Laned
from .._runtime.smooth import kernel, settings_for
from .._runtime.structure import LANES
from .lifted import Lifted
from .measures import SmootherResult, measures
from .simulate import Roots, draw


class Run(NamedTuple):
    """The true states and the measurements, in the shapes that the simulator gave them."""

    x: PyTree
    y: Float[Array, "T *ny"]


RunOrNumber = Run | Int[Array, ""]
"""What the program is given for each run: its number, or the run itself if the host drew it."""


class RunScores(NamedTuple):
    """One smoother's scores on one run, and its estimate if a metric on the host needs that."""

    scores: dict[str, Array]
    estimate: SmootherResult | None


class RunResult(NamedTuple):
    """Each contender's report on one run, by name, and the run itself if the host needs it."""

    reports: dict[str, RunScores]
    run: Run | None


class Contender(eqx.Module):
    """One smoother of a study, and the metrics that can be traced on its estimates.

    In its methods, `truth` is the model that the runs were drawn from, or None for a function.

    Attributes:
        smoother: A function among these may return a model, a filter or an estimate.
        metrics: The user's, by name.
        left_out: The names of the built-in measures that the user has turned off or replaced.
        iterations: As in `smooth`.
        loop: Over time, for a model.
        lanes: How many runs sweep side by side in a CPU's vector lanes, or zero.
        shares_covariances: Whether a group of runs has the same covariances, and finds them once.
        host_needs_estimate: Whether any of the user's metrics cannot be traced.
    """

    smoother: Model | Filter | Lifted
    metrics: dict[str, Lifted]
    left_out: tuple[str, ...] = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)
    loop: TimeLoop
    lanes: int = eqx.field(static=True, default=0)
    shares_covariances: bool = eqx.field(static=True, default=False)
    host_needs_estimate: bool = eqx.field(static=True, default=False)

    def estimate(self, y: Float[Array, "T *ny"]) -> tuple[Model | None, SmootherResult]:
        """Return the model that was smoothed, or None if there is none, and the estimate."""
        result = self.smoother(y) if isinstance(self.smoother, Lifted) else self.smoother
        if isinstance(result, Model):
            return result, kernel(self._inputs(result, y))
        if isinstance(result, Filter):
            return None, filtered(result, y)
        return None, result

    def score_run(self, truth: Model | None, run: Run) -> RunScores:
        model, estimate = self.estimate(run.y)
        return self._report(truth, run, model, estimate)

    def score_group(self, truth: Model | None, runs: Run) -> RunScores:
        """Return the stacked scores of a few runs, which lie along the first axis of `runs`.

        On a CPU they can share the vector lanes, or their covariances.
        """
        model = self.smoother
        if isinstance(model, Model) and self.lanes:
            return self._score_in_lanes(truth, model, runs)
        if isinstance(model, Model) and self.shares_covariances:
            return jax.vmap(functools.partial(self._score_without_gaps, truth, model))(runs)
        return lax.map(functools.partial(self.score_run, truth), runs)

    def _score_in_lanes(self, truth: Model | None, model: Model, runs: Run) -> RunScores:
        def inputs_of(run: Run) -> Inputs:
            return self._inputs(model, run.y)

        def report(run: Run, posterior: Posterior) -> RunScores:
            return self._report(truth, run, model, posterior)

        return posteriors_in_lanes(inputs_of, runs, report)

    def _score_without_gaps(self, truth: Model | None, model: Model, run: Run) -> RunScores:
        """Score a run whose y is taken to be complete. If it is not finite, the scores are NaN.

        No covariance then depends on y, so `vmap` finds them once. To keep it so, a bad run is
        marked in its scores, and not in the posterior that is scored.
        """
        inputs = self._inputs(model, run.y)
        no_gaps = jnp.zeros(inputs.y.shape, inputs.y.dtype)
        posterior = posterior_with_gaps(inputs, no_gaps)
        is_valid = jnp.isfinite(run.y).all()
        report = self._report(truth, run, model, posterior)
        status = invalid_unless(is_valid, posterior).status
        scores = {
            name: jnp.where(is_valid, score, jnp.nan) for name, score in report.scores.items()
        }
        scores |= self._without_left_out({"status": status, "iterations": posterior.iterations})
        return report._replace(scores=scores)

    def _inputs(self, model: Model, y: Float[Array, "T *ny"]) -> Inputs:
        y = y.reshape(len(y), -1).astype(working_dtype(y, model))
        return Inputs(model, y, settings_for(y.dtype, self.iterations, loop=self.loop))

    def _report(
        self, truth: Model | None, run: Run, model: Model | None, estimate: SmootherResult
    ) -> RunScores:
        scores = self._without_left_out(measures(truth, run.x, model, estimate, self.loop))
        scores |= {name: metric(run.x, estimate) for name, metric in self.metrics.items()}
        return RunScores(scores, estimate if self.host_needs_estimate else None)

    def _without_left_out(self, scores: dict[str, Array]) -> dict[str, Array]:
        return {name: score for name, score in scores.items() if name not in self.left_out}


def filtered(live: Filter, y: Float[Array, "T *ny"]) -> SmootherResult:
    """Return a live filter's estimate of the state at each step of y.

    With a lag, each estimate comes that many rows late. So empty rows are added to bring out the
    last ones, and the first outputs are dropped.
    """
    rows = y
    if live.lag:
        empty_rows = jnp.full((live.lag, *y.shape[1:]), jnp.nan)
        rows = jnp.concatenate([y, empty_rows])
    _, estimates = lax.scan(live.step, live.init(), rows)
    return jax.tree.map(lambda leaf: leaf[live.lag :], estimates)


class Simulation(eqx.Module):
    """`simulate` as a function of the key, with the model's noise factored once for all runs."""

    model: Model
    roots: Roots
    steps: int = eqx.field(static=True)
    loop: TimeLoop

    def __call__(self, key: PRNGKeyArray) -> Run:
        x, y = draw(self.steps, self.model, self.roots, key, self.loop)
        return Run(x, y)


class StudyProgram(eqx.Module):
    """All that the runs share. It is a pytree, so a study with new values compiles nothing.

    Attributes:
        seed: The data of the study's key.
        simulator: From a key to a run. None if the host draws the runs.
        contenders: The smoothers that can be traced, by name.
        host_needs_runs: Whether any smoother or metric cannot be traced.
    """

    seed: UInt32[Array, " words"]
    simulator: Simulation | Lifted | None
    contenders: dict[str, Contender]
    host_needs_runs: bool = eqx.field(static=True)

    @property
    def truth(self) -> Model | None:
        """The model that the runs are drawn from, or None if a function draws them."""
        return self.simulator.model if isinstance(self.simulator, Simulation) else None

    def run(self, run_or_number: RunOrNumber) -> Run:
        """Return the run with this number, or the run itself if the host has drawn it."""
        if isinstance(run_or_number, Run):
            return run_or_number
        assert self.simulator is not None
        study_key = jax.random.wrap_key_data(self.seed)
        return self.simulator(jax.random.fold_in(study_key, run_or_number))

    @property
    def mapped(self) -> Callable[[tuple["StudyProgram", RunOrNumber]], RunResult]:
        """The function of `(program, run_or_number)` that is mapped over the runs."""
        group_size = self._group_size
        return Laned(_one_run, _several_runs, group_size) if group_size else _one_run

    @property
    def _group_size(self) -> int:
        """How many runs a CPU takes together, or zero if it takes them one by one."""
        contenders = self.contenders.values()
        lanes = [contender.lanes for contender in contenders if contender.lanes]
        if lanes:
            return min(lanes)
        # The last group is filled with copies. To share covariances is only worth that waste if
        # every smoother gains by it.
        if contenders and all(contender.shares_covariances for contender in contenders):
            return max(LANES)
        return 0


# These two are static arguments of compiled programs, and are pickled by name.


def _one_run(inputs: tuple[StudyProgram, RunOrNumber]) -> RunResult:
    program, run_or_number = inputs
    run = program.run(run_or_number)
    reports = {
        name: contender.score_run(program.truth, run)
        for name, contender in program.contenders.items()
    }
    return RunResult(reports, run if program.host_needs_runs else None)


def _several_runs(shared: tuple[StudyProgram, None], group: tuple[None, RunOrNumber]) -> RunResult:
    """Return the stacked results of a group. The arguments are the halves of `_one_run`'s."""
    program, _ = shared
    _, runs_or_numbers = group
    runs = lax.map(lambda run_or_number: program.run(run_or_number), runs_or_numbers)
    reports = {
        name: contender.score_group(program.truth, runs)
        for name, contender in program.contenders.items()
    }
    return RunResult(reports, runs if program.host_needs_runs else None)
