"""Checking what a study is given, and dividing it between the device and the host.

Whatever can be traced goes into the device's program. The rest is called on the host, run by run,
with NumPy arrays.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core import SEQUENTIAL, Model, States, checks
from .._core.tracing.device import on_cpu
from .._live.filter import Filter
from .._runtime.devices import entries_of
from .._runtime.forms import Form
from .._runtime.placement import loop_for
from .._runtime.programs import jit
from .._runtime.shared import has_fixed_covariances
from .._runtime.smooth import accept, smooth
from .._runtime.structure import with_patterns
from .lifted import Lifted
from .measures import SmootherResult, measures
from .program import Contender, Run, RunResult, Simulation, StudyProgram, filtered
from .scores import BUILT_IN, MEASURES, Scores
from .simulate import noise_roots

Truth = Model | Callable[[PRNGKeyArray, int], tuple[PyTree, ArrayLike]]
Smoother = Model | Filter | Callable[[Any], Model | Filter | SmootherResult]
Metric = Callable[[Any, Any], ArrayLike]

_measures, _filtered = jit(measures), jit(filtered)


def run_key(seed: int, run: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), run)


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
            if not callable(metric) and not (metric is None and name in BUILT_IN):
                raise TypeError(f"The metric {name!r} must be a function (x, estimate) -> array.")

    @functools.cached_property
    def simulator(self) -> Simulation | Lifted | None:
        """None if it cannot be traced."""
        if isinstance(self.truth, Model):
            roots = noise_roots(self.truth, self.steps)
            return Simulation(self.truth, roots, self.steps, SEQUENTIAL)
        return _lifted(self._simulated, run_key(self.seed, 0))

    @functools.cached_property
    def first_run(self) -> Run:
        """It shows the shapes, and whether the simulator heeds its key."""
        if not isinstance(self.truth, Model) and not self._heeds_its_key():
            raise ValueError(
                "truth must take all its random numbers from its key, or runs could not be "
                "repeated. For NumPy: np.random.default_rng(np.array(jax.random.key_data(key)))."
            )
        return self.drawn(0)

    @functools.cached_property
    def traced(self) -> dict[str, Lifted | None]:
        """For each smoother that is a function, that as a program, or None if it is not one."""
        functions = {name: f for name, f in self.smoothers.items() if callable(f)}
        y = self.first_run.y
        return {name: _lifted(functools.partial(self._called, name), y) for name in functions}

    def drawn(self, number: int) -> Run:
        """One run, in NumPy."""
        key = run_key(self.seed, number)
        if self.simulator is None:
            return jax.tree.map(np.array, self._simulated(key))  # it may reuse its arrays
        return jax.tree.map(np.asarray, _call(self.simulator, key))

    def first_result(self, name: str) -> Model | Filter | SmootherResult:
        """A smoother itself, or what its function returns for the first run."""
        smoother, y = self.smoothers[name], self.first_run.y
        if not callable(smoother):
            return self._checked(name, smoother)
        return self._checked(name, smoother(y if self.traced[name] is None else jnp.asarray(y)))

    def check_smoothers(self) -> None:
        """The values of a model that a function builds can only be checked on a real run."""
        for name, smoother in self.smoothers.items():
            if not callable(smoother) or isinstance(self._outline(name), Model):
                self.first_result(name)

    @property
    def entries(self) -> int:
        """The size of one run, for the largest state that a smoother or the truth has."""
        (x, y), states = self.first_run, [1]
        for part in (self.truth, *map(self._outline, self.smoothers)):
            if isinstance(part, Model):
                states.append(part.m0.shape[-1])
        states += [leaf.size // self.steps for leaf in jax.tree.leaves(x)]
        return entries_of(self.steps, max(states), y.size // self.steps)

    def _outline(self, name: str) -> Any:
        """A smoother itself, or the shapes of what its function returns, if that can be traced."""
        lifted = self.traced.get(name)
        return self.smoothers[name] if lifted is None else lifted.program.outline

    def program(self, series: int, parallel: bool | None) -> StudyProgram:
        """For the device that is being traced for, which takes so many runs at once."""
        simulator, loop = self.simulator, loop_for(parallel, series)
        if isinstance(simulator, Simulation):
            simulator = dataclasses.replace(simulator, loop=loop)
        names = [name for name in self.smoothers if self.traced.get(name, True) is not None]
        contenders = {name: self._contender(name, series, parallel) for name in names}
        on_host = len(names) < len(self.smoothers) or any(
            x.host_needs_estimate for x in contenders.values()
        )
        seed = jax.random.key_data(jax.random.key(self.seed))
        return StudyProgram(seed, simulator, contenders, on_host)

    def scores(self, program: StudyProgram, outcome: RunResult, count: int) -> Scores:
        """Of a chunk's first `count` runs: those of the device, and what the host adds."""
        reports, runs = jax.tree.map(lambda leaf: np.asarray(leaf)[:count], outcome)
        scores: Scores = {}
        for name in self.smoothers:
            done, estimates = reports.get(name, ({}, None))
            scores |= {(name, metric): values for metric, values in done.items()}
            if name in reports and estimates is None:
                continue
            rows = []
            for index in range(count):
                run, estimate = jax.tree.map(lambda leaf, i=index: leaf[i], (runs, estimates))
                rows.append(self._on_host(name, program.truth, run, estimate, set(done)))
            scores |= {(name, key): np.stack([row[key] for row in rows]) for key in rows[0]}
        dtype = jnp.result_type(self.first_run.y.dtype, float)
        return {key: values.astype(dtype) for key, values in scores.items()}

    @property
    def _own_metrics(self) -> dict[str, Metric]:
        return {name: metric for name, metric in self.metrics.items() if metric is not None}

    def _on_host(
        self,
        name: str,
        truth: Model | None,
        run: Run,
        estimate: SmootherResult | None,
        done: set[str],
    ) -> dict[str, np.ndarray]:
        """The scores that the device has not `done`. If it gave no estimate, that is found here."""
        scores = {}
        if estimate is None:
            model, estimate = self._estimated_on_host(name, run.y)
            built_in = _measures(truth, run.x, model, _as_tree(estimate), SEQUENTIAL)
            scores = {key: np.asarray(x) for key, x in built_in.items() if key not in self.metrics}
        for key in self._own_metrics.keys() - done:
            scores[key] = np.asarray(self._measured(key, run.x, estimate))
        return scores

    def _estimated_on_host(self, name: str, y: Any) -> tuple[Model | None, SmootherResult]:
        function: Any = self.smoothers[name]
        result = self._checked(name, function(y.copy()))  # it may write to its argument
        if isinstance(result, Model):
            return result, smooth(result, y, iterations=self.iterations.get(name))
        return None, _filtered(result, y) if isinstance(result, Filter) else result

    def _contender(self, name: str, series: int, parallel: bool | None) -> Contender:
        source: Any = self.traced.get(name) or self._checked(name, self.smoothers[name])
        loop, iterations = loop_for(parallel, series), self.iterations.get(name)
        contender = Contender(source, {}, tuple(self.metrics), iterations, loop)
        if isinstance(source, Model):
            form = Form.of(source, self.steps, series, parallel, iterations)
            # A nonlinear truth, or a function, may give NaN, which is a gap.
            no_gaps = isinstance(self.truth, Model) and self.truth._is_linear
            shares = no_gaps and on_cpu() and not loop.parallel and has_fixed_covariances(source)
            contender = dataclasses.replace(
                contender, source=form.applied(source), lanes=form.lanes, together=shares
            )
        if not self._own_metrics:
            return contender
        x, y = self.first_run
        _, estimate = jax.eval_shape(Contender.estimate, contender, y)
        metrics = {
            key: lifted
            for key in self._own_metrics
            if (lifted := _lifted(functools.partial(self._measured, key), x, estimate)) is not None
        }
        host_needs_estimate = len(metrics) < len(self._own_metrics)
        return dataclasses.replace(
            contender, metrics=metrics, host_needs_estimate=host_needs_estimate
        )

    def _heeds_its_key(self) -> bool:
        """Whether the simulator gives the same run for the same key, and another for another."""
        first, again, other = (self.drawn(number).y for number in (0, 0, 1))
        is_same = functools.partial(np.array_equal, first, equal_nan=True)
        return is_same(again) and not is_same(other)

    def _simulated(self, key: PRNGKeyArray) -> Run:
        simulator: Any = self.truth
        run = simulator(key, self.steps)
        if not isinstance(run, tuple | list) or len(run) != 2:
            raise StudyError("truth must return a pair: the states x, and the measurements y.")
        x, y = run
        if np.ndim(y) not in (1, 2) or len(y) != self.steps:
            raise StudyError(
                f"truth must return a y of shape ({self.steps}, ny) or ({self.steps},), but gave "
                f"one of {np.shape(y)}."
            )
        return Run(x, y)

    def _called(self, name: str, y: Float[Array, "T *ny"]) -> PyTree:
        """What a smoother's function returns, in the form that the program takes."""
        function: Any = self.smoothers[name]
        result = self._checked(name, function(y))
        return with_patterns(result, self.steps) if isinstance(result, Model) else _as_tree(result)

    def _checked(self, name: str, result: Any) -> Model | Filter | SmootherResult:
        if isinstance(result, Model):
            accept(result, self.first_run.y)
        elif result is self.smoothers[name] and not isinstance(result, Filter):
            raise TypeError(f"The smoother {name!r} must be a Model, a Filter or a function of y.")
        elif not isinstance(result, Filter):
            _check_estimate(name, result, self.steps)
        return result

    def _measured(self, name: str, x: PyTree, estimate: SmootherResult) -> Array:
        score = self._own_metrics[name](x, estimate)
        if not isinstance(score, jax.Array) and np.asarray(score).dtype.kind not in "biuf":
            raise StudyError(f"The metric {name!r} must return a number or an array of numbers.")
        if name in MEASURES and np.ndim(score):
            raise StudyError(f"A metric named {name!r} must be one number. Give it another name.")
        return score if isinstance(score, jax.Array) else np.asarray(score)  # type: ignore[return-value]


class StudyError(ValueError):
    """A function of the user's has returned the wrong thing."""


@jit
def _call(f: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return f(*arguments)


def _lifted(f: Callable[..., PyTree], *arguments: PyTree) -> Lifted | None:
    """None if f cannot be traced. If it is at fault, it will fail on the host too, and say why.

    Nor can one that draws from NumPy's generator: its trace would give all runs the same numbers.
    """
    try:
        lifted, again = (Lifted.of(f, *arguments) for _ in range(2))
    except StudyError:
        raise
    except Exception:  # libraries report a traced array in many ways
        return None
    pairs = zip(lifted.numbers, again.numbers, strict=False)
    return lifted if all(a.tobytes() == b.tobytes() for a, b in pairs) else None


class _Attributes(States):
    """The numbers of an estimate that is not a pytree."""

    others: dict[str, Array]

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("others", ()):
            raise AttributeError(name)
        return self.others[name]


def _as_tree(estimate: Any) -> PyTree:
    """Itself if it is a pytree of arrays, or else its attributes that are numbers."""
    if all(map(eqx.is_array, jax.tree.leaves(estimate))):
        return estimate
    fields = (
        estimate._asdict() if hasattr(estimate, "_asdict") else getattr(estimate, "__dict__", {})
    )
    others = {
        name: jnp.asarray(value)
        for name, value in fields.items()
        if isinstance(value, jax.Array)
        or (eqx.is_array_like(value) and np.asarray(value).dtype.kind in "biuf")
    }
    return _Attributes(jnp.asarray(estimate.mean), jnp.asarray(estimate.cov), others)


def _check_estimate(name: str, estimate: Any, steps: int) -> None:
    parts: list[Any] = [getattr(estimate, part, None) for part in ("mean", "cov")]
    if any(part is None or callable(part) for part in parts):
        raise StudyError(
            f"The smoother {name!r} returned a {type(estimate).__name__}. It must return a Model, "
            "or something with .mean and .cov, such as jaxvbs.States(mean, cov)."
        )
    mean, cov = np.shape(parts[0]), np.shape(parts[1])
    if len(mean) not in (1, 2) or mean[0] != steps or cov != mean + mean[1:]:
        raise StudyError(
            f"The smoother {name!r} must give a mean of shape ({steps}, nx) and a cov of shape "
            f"({steps}, nx, nx), but they have {mean} and {cov}."
        )
