"""Checking what a study is given, and dividing its work between the device and the host.

The user may give functions for the truth, the smoothers and the metrics. Each that can be traced is
`Lifted`, and goes into the device's `StudyProgram`. The others are called on the host, run by run,
with NumPy arrays. `Setup.program` builds the device's part, and `Setup.scores` adds the host's.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core import SEQUENTIAL, Model, States, checks
from .._core.tracing.device import on_cpu
from .._live.filter import Filter
from .._runtime.common_covariances import has_fixed_covariances
from .._runtime.devices import entries_of
from .._runtime.forms import Form
from .._runtime.placement import loop_for
from .._runtime.programs import jit
from .._runtime.smooth import checked_measurements, smooth
from .._runtime.structure import with_patterns
from .lifted import Lifted
from .measures import SmootherResult, measures
from .program import Contender, Run, RunResult, Simulation, StudyProgram, filtered
from .scores import BUILT_IN, MEASURES, Scores
from .simulate import noise_roots

Truth = Model | Callable[[PRNGKeyArray, int], tuple[PyTree, ArrayLike]]
"""A model with known noise, or a function from a key and the count of steps to x and y."""

Smoother = Model | Filter | Callable[[Any], Model | Filter | SmootherResult]
"""A function among these takes y, as an array of JAX's or of NumPy's."""

Metric = Callable[[PyTree, Any], ArrayLike]
"""From the true states and whatever the smoother estimated, to a score."""

_REAL_KINDS = "biuf"
"""The kinds of NumPy's dtypes for real numbers: boolean, signed, unsigned and floating-point."""

_compiled_measures = jit(measures)
_compiled_filtered = jit(filtered)


class StudyError(ValueError):
    """A function of the user's has returned the wrong thing."""


def run_key(seed: int, run_number: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """Return the key of a study's run. `StudyProgram.run` finds the same one on the device."""
    return jax.random.fold_in(jax.random.key(seed), run_number)


@dataclasses.dataclass(frozen=True)
class Setup:
    """The arguments of `run_study` that decide its numbers. A metric that is None is turned off."""

    truth: Truth
    smoothers: Mapping[str, Smoother]
    metrics: Mapping[str, Metric | None]
    iterations: Mapping[str, int | None]
    steps: int
    seed: int

    def __post_init__(self) -> None:
        checks.positive_integer("steps", self.steps)
        if not self.smoothers or not set(self.iterations) <= set(self.smoothers):
            raise ValueError(
                f"smoothers must not be empty, and must hold the names {[*self.iterations]} that "
                "iterations has."
            )
        if not isinstance(self.truth, Model) and not callable(self.truth):
            raise TypeError("truth must be a jaxvbs.Model, or a function (key, steps) -> (x, y).")
        for name, metric in self.metrics.items():
            turns_off_a_measure = metric is None and name in BUILT_IN
            if not callable(metric) and not turns_off_a_measure:
                raise TypeError(f"The metric {name!r} must be a function (x, estimate) -> array.")

    # The truth.

    @functools.cached_property
    def simulator(self) -> Simulation | Lifted | None:
        """The function from a key to a run for the device, or None if it cannot be traced."""
        if isinstance(self.truth, Model):
            roots = noise_roots(self.truth, self.steps)
            return Simulation(self.truth, roots, self.steps, SEQUENTIAL)
        return _lifted_if_possible(self._call_truth, run_key(self.seed, 0))

    @functools.cached_property
    def first_run(self) -> Run:
        """Run 0 in NumPy, which shows the shapes, and on which the smoothers are checked."""
        if not isinstance(self.truth, Model) and not self._truth_heeds_its_key():
            raise ValueError(
                "truth must take all its random numbers from its key, or runs could not be "
                "repeated. For NumPy: np.random.default_rng(np.array(jax.random.key_data(key)))."
            )
        return self.drawn(0)

    def drawn(self, run_number: int) -> Run:
        """Return one run, in NumPy."""
        key = run_key(self.seed, run_number)
        if self.simulator is None:
            # The arrays are copied, as the user's function may reuse them for the next run.
            return jax.tree.map(np.array, self._call_truth(key))
        return jax.tree.map(np.asarray, _compiled_run(self.simulator, key))

    def _truth_heeds_its_key(self) -> bool:
        """Whether the simulator gives the same y for the same key, and another for another."""
        first_y = self.drawn(0).y
        repeated_y = self.drawn(0).y
        second_y = self.drawn(1).y
        equals_first = functools.partial(np.array_equal, first_y, equal_nan=True)
        return equals_first(repeated_y) and not equals_first(second_y)

    def _call_truth(self, key: PRNGKeyArray) -> Run:
        """Return the run that the user's function draws, after checking its shape."""
        assert callable(self.truth)
        run = self.truth(key, self.steps)
        if not isinstance(run, tuple | list) or len(run) != 2:
            raise StudyError("truth must return a pair: the states x, and the measurements y.")
        x, y = run
        shape = np.shape(y)
        if len(shape) not in (1, 2) or shape[0] != self.steps:
            raise StudyError(
                f"truth must return a y of shape ({self.steps}, ny) or ({self.steps},), but gave "
                f"one of {shape}."
            )
        return Run(x, cast(Array, y))  # or NumPy's array, on the host

    # The smoothers.

    @functools.cached_property
    def lifted_smoothers(self) -> dict[str, Lifted | None]:
        """Each smoother that is a function, by name: lifted, or None if it cannot be traced."""
        y = self.first_run.y
        return {
            name: _lifted_if_possible(functools.partial(self._result_for_device, name), y)
            for name, smoother in self.smoothers.items()
            if callable(smoother)
        }

    def check_smoothers(self) -> None:
        """Check the smoothers that are not functions, and the models that traced functions build.

        The values of such a model cannot be checked in a trace, so it is built for a real run. A
        function on the host is checked whenever it is called.
        """
        for name, smoother in self.smoothers.items():
            if not callable(smoother) or self._model_shapes(name) is not None:
                self.first_result(name)

    def first_result(self, name: str) -> Model | Filter | SmootherResult:
        """Return a smoother itself, or for a function its result in the first run, once checked."""
        smoother = self.smoothers[name]
        y = self.first_run.y
        if not callable(smoother):
            return self._checked(name, smoother)
        return self._call_smoother(name, y if self._runs_on_host(name) else jnp.asarray(y))

    def _runs_on_host(self, name: str) -> bool:
        return name in self.lifted_smoothers and self.lifted_smoothers[name] is None

    def _model_shapes(self, name: str) -> Model | None:
        """Return the model that a smoother is, or the shapes of one that a traced function builds.

        The result is None for any other smoother.
        """
        lifted = self.lifted_smoothers.get(name)
        model = self.smoothers[name] if lifted is None else lifted.program.result_shapes
        return model if isinstance(model, Model) else None

    def _call_smoother(
        self, name: str, y: Float[Array, "T *ny"]
    ) -> Model | Filter | SmootherResult:
        function = self.smoothers[name]
        assert callable(function)
        return self._checked(name, function(y))

    def _result_for_device(self, name: str, y: Float[Array, "T *ny"]) -> PyTree:
        """Return the result of a smoother's function, in the form that the program takes."""
        result = self._call_smoother(name, y)
        if isinstance(result, Model):
            return with_patterns(result, self.steps)
        return _as_pytree(result)

    def _checked(
        self, name: str, result: Model | Filter | SmootherResult
    ) -> Model | Filter | SmootherResult:
        """Return a smoother, or its function's result, after checking that it fits the runs."""
        if isinstance(result, Model):
            checked_measurements(result, self.first_run.y)
        elif not isinstance(result, Filter):
            if result is self.smoothers[name]:  # an estimate may only come from a function
                raise TypeError(
                    f"The smoother {name!r} must be a Model, a Filter or a function of y."
                )
            _check_estimate(name, result, self.steps)
        return result

    # The metrics.

    @property
    def _users_metrics(self) -> dict[str, Metric]:
        return {name: metric for name, metric in self.metrics.items() if metric is not None}

    def _call_metric(self, name: str, x: PyTree, estimate: SmootherResult) -> Array | np.ndarray:
        """Return the score that one of the user's metrics gives, after checking it."""
        result = self._users_metrics[name](x, estimate)
        score = result if isinstance(result, jax.Array) else np.asarray(result)
        if not isinstance(score, jax.Array) and score.dtype.kind not in _REAL_KINDS:
            raise StudyError(f"The metric {name!r} must return a number or an array of numbers.")
        if name in MEASURES and score.ndim:
            raise StudyError(f"A metric named {name!r} must be one number. Give it another name.")
        return score

    # The device's part.

    @property
    def entries(self) -> int:
        """The size of a run for `in_chunks`, with the largest state of a smoother or the truth."""
        x, y = self.first_run
        models = [self.truth, *map(self._model_shapes, self.smoothers)]
        state_sizes = [model.m0.shape[-1] for model in models if isinstance(model, Model)]
        state_sizes += [leaf.size // self.steps for leaf in jax.tree.leaves(x)]
        nx = max([1, *state_sizes])
        ny = y.size // self.steps
        return entries_of(self.steps, nx, ny)

    def program(self, series: int, parallel: bool | None) -> StudyProgram:
        """Return the program for the device that is traced for, if that takes `series` at once."""
        simulator = self.simulator
        if isinstance(simulator, Simulation):
            simulator = dataclasses.replace(simulator, loop=loop_for(parallel, series))
        contenders = {
            name: self._contender(name, series, parallel)
            for name in self.smoothers
            if not self._runs_on_host(name)
        }
        has_host_smoother = len(contenders) < len(self.smoothers)
        has_host_metric = any(contender.host_needs_estimate for contender in contenders.values())
        seed = jax.random.key_data(jax.random.key(self.seed))
        return StudyProgram(seed, simulator, contenders, has_host_smoother or has_host_metric)

    def _contender(self, name: str, series: int, parallel: bool | None) -> Contender:
        """Return a smoother that can be traced, in its form for the device and with its metrics."""
        smoother = self.smoothers[name]
        traceable = self.lifted_smoothers[name] if callable(smoother) else smoother
        assert traceable is not None
        if not isinstance(traceable, Lifted):
            self._checked(name, traceable)
        loop = loop_for(parallel, series)
        iterations = self.iterations.get(name)
        contender = Contender(
            traceable, metrics={}, left_out=tuple(self.metrics), iterations=iterations, loop=loop
        )
        if isinstance(traceable, Model):
            form = Form.of(traceable, self.steps, series, parallel, iterations)
            # A nonlinear truth, or a function, may give NaN, which is a gap.
            has_no_gaps = isinstance(self.truth, Model) and self.truth._is_linear
            shares_covariances = (
                has_no_gaps and on_cpu() and not loop.parallel and has_fixed_covariances(traceable)
            )
            contender = dataclasses.replace(
                contender,
                smoother=form.applied(traceable),
                lanes=form.lanes,
                shares_covariances=shares_covariances,
            )
        return self._with_metrics(contender) if self._users_metrics else contender

    def _with_metrics(self, contender: Contender) -> Contender:
        """Return the contender with those of the user's metrics that trace on its estimate."""
        x, y = self.first_run
        _, estimate_shapes = jax.eval_shape(Contender.estimate, contender, y)
        metrics = {}
        for name in self._users_metrics:
            metric = functools.partial(self._call_metric, name)
            lifted = _lifted_if_possible(metric, x, estimate_shapes)
            if lifted is not None:
                metrics[name] = lifted
        host_needs_estimate = len(metrics) < len(self._users_metrics)
        return dataclasses.replace(
            contender, metrics=metrics, host_needs_estimate=host_needs_estimate
        )

    # The host's part.

    def scores(self, program: StudyProgram, results: RunResult, count: int) -> Scores:
        """Return all scores of a chunk's first `count` runs: the device's, and the host's."""
        reports, runs = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)
        scores: Scores = {}
        for name in self.smoothers:
            device_scores, estimates = reports.get(name, ({}, None))
            scores |= {(name, metric): values for metric, values in device_scores.items()}
            is_complete = name in reports and estimates is None
            if is_complete:
                continue
            rows = []
            for index in range(count):
                run, estimate = jax.tree.map(operator.itemgetter(index), (runs, estimates))
                rows.append(
                    self._host_scores(name, program.truth, run, estimate, set(device_scores))
                )
            for metric in rows[0]:
                scores[name, metric] = np.stack([row[metric] for row in rows])
        dtype = jnp.result_type(self.first_run.y.dtype, float)
        return {key: values.astype(dtype) for key, values in scores.items()}

    def _host_scores(
        self,
        name: str,
        truth: Model | None,
        run: Run,
        estimate: SmootherResult | None,
        scored_on_device: set[str],
    ) -> dict[str, np.ndarray]:
        """Return those of a smoother's scores on one run that the device has not taken.

        With no estimate from the device, the smoother and the built-in measures run here too.
        """
        scores = {}
        if estimate is None:
            model, estimate = self._estimate_on_host(name, run.y)
            built_in = _compiled_measures(truth, run.x, model, _as_pytree(estimate), SEQUENTIAL)
            for measure, score in built_in.items():
                if measure not in self.metrics:  # or the user has turned it off, or replaced it
                    scores[measure] = np.asarray(score)
        for metric in self._users_metrics.keys() - scored_on_device:
            scores[metric] = np.asarray(self._call_metric(metric, run.x, estimate))
        return scores

    def _estimate_on_host(
        self, name: str, y: Float[Array, "T *ny"]
    ) -> tuple[Model | None, SmootherResult]:
        """Return what `Contender.estimate` would, for a function that cannot be traced."""
        result = self._call_smoother(name, y.copy())  # the function may write to its argument
        if isinstance(result, Model):
            return result, smooth(result, y, iterations=self.iterations.get(name))
        if isinstance(result, Filter):
            return None, _compiled_filtered(result, y)
        return None, result


@jit
def _compiled_run(simulator: Simulation | Lifted, key: PRNGKeyArray) -> Run:
    return simulator(key)


def _lifted_if_possible(function: Callable[..., PyTree], *arguments: PyTree) -> Lifted | None:
    """Return the function lifted for these arguments, or None if it must run on the host.

    It must if its trace fails. If that is the function's own fault, it will fail on the host too,
    and say why. It also must if it draws from NumPy's generator, as one trace would give all runs
    the same numbers. Two traces then differ, which is how that is told.
    """
    try:
        lifted = Lifted.of(function, *arguments)
        lifted_again = Lifted.of(function, *arguments)
    except StudyError:
        raise
    except Exception:  # libraries report a traced array in many ways
        return None
    pairs = zip(lifted.numbers, lifted_again.numbers, strict=False)
    is_repeatable = all(first.tobytes() == second.tobytes() for first, second in pairs)
    return lifted if is_repeatable else None


class _Attributes(States):
    """A pytree that stands in for an estimate that is not one. Its `others` read as attributes."""

    others: dict[str, Array]

    def __getattr__(self, name: str) -> Array:
        # Through `vars`, as `self.others` would call this method again while that is not yet set.
        if name not in vars(self).get("others", ()):
            raise AttributeError(name)
        return self.others[name]


def _as_pytree(result: Filter | SmootherResult) -> PyTree:
    """Return the result itself if it is a pytree of arrays, and else its numeric attributes."""
    if all(map(eqx.is_array, jax.tree.leaves(result))):
        return result
    estimate = cast(SmootherResult, result)
    if hasattr(estimate, "_asdict"):  # a named tuple
        attributes = estimate._asdict()
    else:
        attributes = getattr(estimate, "__dict__", {})
    others = {name: jnp.asarray(value) for name, value in attributes.items() if _is_numeric(value)}
    return _Attributes(jnp.asarray(estimate.mean), jnp.asarray(estimate.cov), others)


def _is_numeric(value: object) -> bool:
    if isinstance(value, jax.Array):
        return True
    return eqx.is_array_like(value) and np.asarray(value).dtype.kind in _REAL_KINDS


def _check_estimate(name: str, estimate: object, steps: int) -> None:
    """Raise unless the estimate has a mean and a covariance for each step."""
    mean = getattr(estimate, "mean", None)
    cov = getattr(estimate, "cov", None)
    # An array or a data frame has methods of these names.
    if mean is None or cov is None or callable(mean) or callable(cov):
        raise StudyError(
            f"The smoother {name!r} returned a {type(estimate).__name__}. It must return a Model, "
            "or something with .mean and .cov, such as jaxvbs.States(mean, cov)."
        )
    mean_shape = np.shape(mean)
    cov_shape = np.shape(cov)
    is_mean_valid = len(mean_shape) in (1, 2) and mean_shape[0] == steps
    if not is_mean_valid or cov_shape != mean_shape + mean_shape[1:]:
        raise StudyError(
            f"The smoother {name!r} must give a mean of shape ({steps}, nx) and a cov of shape "
            f"({steps}, nx, nx), but they have {mean_shape} and {cov_shape}."
        )
