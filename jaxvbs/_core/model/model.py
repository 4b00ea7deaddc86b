"""The state-space model that users write down.

`Model` converts and checks its arguments. Its private methods are how the rest of the library reads
a model: which fields have a time axis, how the motion depends on the time step, and what its
discrete form is. A subclass, such as a model in continuous time, overrides some of them.

In the shapes, T counts the rows of y, and K = T - 1 the transitions between them.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import checks
from ..algebra import dot, row_sums
from ..domains import Covariance, Domain, Finite, Parametrised, edited, rules_of
from ..kalman.nonlinear import Function, evaluate
from ..noise.base import NoiseModel
from ..noise.composite import elements
from ..noise.known import Known, as_noise_model
from .clock import Clock
from .functions import as_function, as_inputs, snapshot_of, without_spare_row
from .gauss_markov import Lasting, LastingError, as_lasting
from .patterns import Hint, Patterns
from .snapshot import Snapshot

EDITED = (
    "This model was edited, so its motion at other times is unknown. Add those times as "
    "steps of the model, with rows of NaN in y, and smooth that."
)
"""The error for a model whose matrices no longer follow from its time steps."""

SAME_MOTION_TOLERANCE = 1e-4
"""The relative change at which a matrix counts as edited. It leaves room for float32's rounding."""


class TimeAxis(NamedTuple):
    """How to tell whether a field has a leading time axis, and how long that must be.

    Attributes:
        rank: The number of axes of one step's value. None if the field always has a time axis.
        shorter: By how much the axis is shorter than y: 1 for transitions, and 0 for measurements.
    """

    rank: int | None
    shorter: int


TIME_AXES = {
    "A": TimeAxis(rank=2, shorter=1),
    "G": TimeAxis(rank=2, shorter=1),
    "Q": TimeAxis(rank=2, shorter=1),
    "C": TimeAxis(rank=2, shorter=0),
    "R": TimeAxis(rank=2, shorter=0),
    "b": TimeAxis(rank=1, shorter=1),
    "A_inputs": TimeAxis(rank=None, shorter=1),
    "d": TimeAxis(rank=1, shorter=0),
    "C_inputs": TimeAxis(rank=None, shorter=0),
    "guess": TimeAxis(rank=None, shorter=0),
}
"""The fields that may vary in time."""

FUNCTIONS = {"A": "A_inputs", "C": "C_inputs", "G": "A_inputs"}
"""The fields that may hold a function, each with the field of its inputs."""

NO_SNAPSHOTS = (None,) * len(FUNCTIONS)


class Model(Parametrised):
    """A state-space model whose noise need not be known.

        x[k+1] = A[k] x[k] + b[k] + G[k] w[k],   w[k] ~ N(0, Q[k])
        y[k]   = C[k] x[k] + d[k] + v[k],        v[k] ~ N(0, R[k])

    Each matrix is either constant or has a leading time axis, of length T - 1 for A, b, G and Q,
    and T for C, d and R. A number stands for a 1 × 1 matrix. A model is a pytree, so it can pass
    through `jit`, `vmap` and `grad`.

    Functions are traced when the model is built. If a function reads a variable that changes
    later, the model keeps using the old value.

    Args:
        A: The transition matrix, or a JAX function or Equinox module that computes A(x).
        C: The measurement matrix, or a function or module that computes C(x).
        m0: The prior mean of the state at the first measurement.
        P0: The prior covariance of that state.
        diffuse: The indices of the states of which nothing is known at the start, or True for all
            states. Their prior is exactly flat. With True, a linear model needs no m0 and P0.
        Q: The covariance of the process noise: a noise model such as `Drifting`, or an array if
            the covariance is known. Q may be singular.
        R: The covariance of the measurement noise, given like Q. R must be positive definite.
        b: A known input, which is added to the state.
        d: A known offset, which is added to the measurement.
        G: The gain of the process noise, by default the identity. G may be a function with the
            same arguments as A, for example for noise that acts in a body's own frame.
        lasting: Gauss-Markov, or coloured, errors in y: a `LastingError` or a list of them.
        A_inputs: Known inputs to the functions A and G, which get each step's row as a second
            argument. Give an array, or a tuple or dict of arrays, with a leading time axis of
            length T - 1. A length of T is accepted too, and the last row is then unused.
        C_inputs: Known inputs to the function C, given like `A_inputs` but with a time axis of
            length T. They may be NaN where y is missing.
        angles: The indices of the columns of y that are angles, in radians. Their residuals wrap
            around the circle.
        guess: A rough path of the states, of shape (T, nx), about which the first sweep linearises.
            By default an extended Kalman filter finds the path, which needs a reasonable m0.
        sigma_points: Whether to linearise over each state's Gaussian posterior, and not just at its
            mean. That costs more, but gives sounder intervals where the functions bend within the
            spread of that posterior.

    Examples:
        >>> vbs.Model(A=[[1, 1], [0, 1]], G=[[0.5], [1]], C=[[1, 0]], m0=[0, 0], P0=np.eye(2),
        ...           Q=vbs.Drifting(0.1), R=4.0)
        Model(states: 2, sensors: 1
          Q: Drifting(structure='full', nominal=0.1, discount=0.98, strength=1)
          R: Known(cov=4))
    """

    # A, C and G are left untyped, as most code that reads one knows which kind it holds.
    A: Any  # Float[Array, "*K nx nx"] | Function
    C: Any  # Float[Array, "*T ny nx"] | Function
    m0: Float[Array, " nx"]
    P0: Float[Array, "nx nx"]
    Q: NoiseModel
    R: NoiseModel
    b: Float[Array, "*K nx"] | None
    d: Float[Array, "*T ny"] | None
    G: Any  # Float[Array, "*K nx nw"] | Function | None
    lasting: tuple[LastingError, ...]
    A_inputs: PyTree[Array]
    C_inputs: PyTree[Array]
    guess: Float[Array, "T nx"] | None
    clock: Clock | None
    angles: tuple[int, ...] = eqx.field(static=True)
    sigma_points: bool = eqx.field(static=True)
    diffuse: tuple[int, ...] | None = eqx.field(static=True)
    _patterns: Hint | Patterns = eqx.field(static=True)
    _snapshots: tuple[Snapshot | None, ...] = eqx.field(static=True)  # of each of `FUNCTIONS`

    _time_axes: ClassVar[Mapping[str, TimeAxis]] = TIME_AXES
    _method: ClassVar[Any] = None  # a `Method` to run in the place of the paper's

    def __init__(
        self,
        *,
        A: ArrayLike | Function,
        C: ArrayLike | Function,
        m0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        Q: NoiseModel | ArrayLike,
        R: NoiseModel | ArrayLike,
        b: ArrayLike | None = None,
        d: ArrayLike | None = None,
        G: ArrayLike | Function | None = None,
        lasting: Lasting = None,
        A_inputs: PyTree = None,
        C_inputs: PyTree = None,
        angles: int | Sequence[int] = (),
        guess: ArrayLike | None = None,
        sigma_points: bool = False,
        diffuse: bool | int | Sequence[int] = (),
    ) -> None:
        self.clock = None
        if m0 is None or P0 is None:
            has_functions = callable(A) or callable(C) or callable(G)
            m0, P0 = _flat_prior(m0, P0, A, is_allowed=diffuse is True and not has_functions)
        self.m0 = _as_vector("m0", m0)
        self.P0 = checks.as_square("P0", P0)
        self.Q = as_noise_model("Q", Q)
        self.R = as_noise_model("R", R)
        self.b = None if b is None else _as_vector("b", b)
        self.d = None if d is None else _as_vector("d", d)
        self.lasting = as_lasting(lasting)
        self.sigma_points = bool(sigma_points)
        self.A_inputs = _as_inputs_of("A", A_inputs, has_function=callable(A) or callable(G))
        self.C_inputs = _as_inputs_of("C", C_inputs, has_function=callable(C))
        self.guess = None if guess is None else checks.as_array("guess", guess)

        # A function has no shape, so it is checked against the sizes of m0, Q and R.
        state = _state_type(self)
        nx = state.shape[0]
        nw = self.Q.shape[-1]
        ny = self.R.shape[-1]
        why_nx = f"m0 has {nx} states"
        if callable(A):
            self.A = as_function(self._argument_name("A"), A, state, self.A_inputs, (nx,), why_nx)
        else:
            self.A = checks.as_square(self._argument_name("A"), A)
        if callable(C):
            self.C = as_function("C", C, state, self.C_inputs, (ny,), f"R has {ny} rows")
        else:
            self.C = checks.as_matrix("C", C)
        if callable(G):
            why = f"{why_nx} and Q has {nw} rows"
            self.G = as_function(self._argument_name("G"), G, state, self.A_inputs, (nx, nw), why)
        else:
            self.G = None if G is None else checks.as_matrix(self._argument_name("G"), G)

        self.angles = as_indices("angles", "columns of y", angles, self._sensors)
        if isinstance(diffuse, bool):
            diffuse = range(nx) if diffuse else ()
        self.diffuse = as_indices("diffuse", "states", diffuse, nx) or None
        self._patterns = Hint(Patterns.of(self))
        self._snapshots = self._take_snapshots()
        self._check_shapes()
        checks.enforce(self._rules())

    @property
    def _sensors(self) -> int:
        """The number of columns of y."""
        return self.R.shape[-1] if callable(self.C) else self.C.shape[-2]

    @property
    def _is_linear(self) -> bool:
        """Whether it has no functions, and no angles, whose residuals would wrap."""
        has_functions = any(callable(getattr(self, name)) for name in FUNCTIONS)
        return not (self.angles or has_functions)

    def _with(self, **fields: object) -> Self:
        """Return a copy with these fields replaced, unchecked."""
        return edited(self, **fields)

    # The functions as they were when the model was built. `snapshot.py` says why.

    def _take_snapshots(self) -> tuple[Snapshot | None, ...]:
        state = _state_type(self)
        return tuple(
            snapshot_of(getattr(self, name), state, getattr(self, inputs_name))
            for name, inputs_name in FUNCTIONS.items()
        )

    def _snapshot_of(self, name: str) -> Snapshot | None:
        return dict(zip(FUNCTIONS, self._snapshots, strict=True))[name]

    def _as_built(self) -> Self:
        """Return the model with functions that compute what they did when it was built."""
        functions = {}
        for name, snapshot in zip(FUNCTIONS, self._snapshots, strict=True):
            if snapshot is not None:
                functions[name] = snapshot.restored(getattr(self, name))
        return self._with(**functions, _snapshots=NO_SNAPSHOTS) if functions else self

    # Time axes and checks.

    def _along_time(self, change: Callable[[Array, TimeAxis], object]) -> dict[str, PyTree]:
        """Return the fields that vary in time, with `change` applied to each array that does."""
        fields = {}
        for name, axis in self._time_axes.items():
            field = getattr(self, name)
            if field is None or callable(field):
                continue
            if axis.rank is None or len(field.shape) > axis.rank:
                fields[name] = _map_time_axes(change, field, axis)
        return fields

    def _lengths(self) -> Iterator[tuple[str, int, int]]:
        """Yield for each time axis its field's name, its length, and its `TimeAxis.shorter`."""
        for name, field in self._along_time(lambda leaf, _: leaf).items():
            arrays = [field] if isinstance(field, NoiseModel) else jax.tree.leaves(field)
            for array in arrays:
                yield name, array.shape[0], self._time_axes[name].shorter

    def _check_shapes(self, steps: int | None = None) -> None:
        """Raise unless the sizes agree. Given the rows of y, check the time axes' lengths too."""
        _check_sizes(self)
        if steps is not None:
            _check_lengths(self, steps)
        for error in self.lasting:
            error._check_shapes(self._sensors)

    def domains(self) -> Mapping[str, Domain]:
        domains: dict[str, Domain] = {}
        for name in ("A", "C", "m0", "b", "d", "G", "guess"):
            if not callable(getattr(self, name)):
                domains[name] = Finite()
        domains["P0"] = Covariance()
        return domains

    def _rules(self) -> Iterator[checks.Rule]:
        """Yield the rules on the values of all fields, and of the noise models inside them."""
        if not checks.is_traced(self.P0):  # only for its advice, as the next rules cover it
            message = "P0 must be finite. Name the states of which nothing is known in diffuse=."
            yield checks.Rule(~np.isinf(self.P0).any(), message)
        # A known covariance may be singular, but not as R, so the last rules here are stricter than
        # its own. If R is traced its own are left out, as both would be compiled.
        is_R_checked_below = type(self.R) is Known and checks.is_traced(self.R)
        yield from rules_of(self._with(R=None) if is_R_checked_below else self)
        for leaf in jax.tree.leaves(self.A_inputs):
            yield checks.finite("A_inputs", leaf)
        for leaf in jax.tree.leaves(self.C_inputs):
            yield checks.no_infinity("C_inputs", leaf)
        for noise in elements(self.R):
            if isinstance(noise, Known):
                domain = noise._domain("Give an exact sensor a tiny variance.")
                yield from domain._rules("R", noise.cov)

    # The motion. A subclass that knows it for any time step overrides `_motion`.

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        """Return the fields that depend on the time steps, by name, for these time steps."""
        return {}

    @property
    def _knows_time(self) -> bool:
        """Whether the model knows its motion over any time step."""
        return type(self)._motion is not Model._motion

    def _time_steps(self, dtype: DTypeLike) -> Float[Array, "*K"]:
        """Return the time that each transition takes, or a single 1 if the model has no times."""
        return checks.as_type(1, dtype) if self.clock is None else self.clock.steps(dtype)

    def _each_time_step(self, rows: int, dtype: DTypeLike) -> Float[Array, " rows-1"]:
        """Return `_time_steps` with an entry for each transition, even if all are the same."""
        return jnp.broadcast_to(self._time_steps(dtype), rows - 1)

    def _with_time_steps(self, dt: Float[Array, "*K"]) -> Self:
        """Return the model with its motion over other time steps. Its clock stays as it is."""
        return self._with(**self._motion(dt))

    def _same_motion(self) -> checks.Rule:
        """Return the rule that the fields are still what `_motion` gives for the model's times."""
        dtype = getattr(self.G, "dtype", self.m0.dtype)
        is_same = True
        for name, expected in self._motion(self._time_steps(dtype)).items():
            actual = getattr(self, name)
            if getattr(actual, "shape", None) != expected.shape:
                return checks.Rule(False, EDITED)
            # The absolute tolerance only forgives underflow, so that units do not matter.
            underflow = np.finfo(expected.dtype).tiny ** 0.5
            pair, xp = checks.namespace((actual, expected))
            is_same &= xp.allclose(*pair, rtol=SAME_MOTION_TOLERANCE, atol=underflow)
        return checks.Rule(is_same, EDITED)

    def _without_spare_inputs(self, steps: int) -> Self:
        """Return the model without a row of `A_inputs` for the last step, which nothing reads."""
        return self._with(A_inputs=without_spare_row(self.A_inputs, steps - 1))

    def _discrete(self) -> Self:
        """Return the model as the Kalman scans read it. Cast it to the working dtype first."""
        return self._as_built()

    # Using the model for other steps than those it was built for.

    def _argument_name(self, field: str) -> str:
        """Return the name of the argument in which the user gives this field."""
        return field

    def _field_from(self, field: str, value: PyTree, steps: int) -> PyTree:
        """Return a field with a time axis of length `steps`, from the user's argument for it."""
        if field == "A_inputs":
            return without_spare_row(as_inputs(field, value), steps)
        if field == "C_inputs":
            return as_inputs(field, value)
        if field in ("b", "d"):
            return _as_vector(field, value)
        return checks.as_matrix(field, value)

    def _started_from(self, y: Float[Array, "T ny"]) -> Self:
        """Return the model for another series, with the noise models as they are.

        A subclass that takes its prior from the data takes it from y. Here only a guess of another
        length is dropped.
        """
        if self.guess is not None and len(self.guess) != len(y):
            return self._with(guess=None)
        return self

    # Running, measuring and printing.

    @property
    def _parts(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The named components of the signal, each with the indices of the states that it sums."""
        return ()

    def _as_run(self) -> "Model":
        """Return the model that `smooth` runs, which for an edited one may be of another kind."""
        return self

    def _measure(
        self, mean: Float[Array, "T nx"], cov: Float[Array, "T nx nx"]
    ) -> tuple[Float[Array, "T ny"], Float[Array, "T ny ny"]]:
        """Return the mean and covariance of C x + d. A function is linearised at the mean."""
        if callable(self.C):
            measure = functools.partial(evaluate, self._as_built().C)
            C = jax.vmap(jax.jacfwd(measure))(mean, self.C_inputs)
            signal = jax.vmap(measure)(mean, self.C_inputs)
        else:
            C = jnp.broadcast_to(self.C.astype(mean.dtype), (len(mean), *self.C.shape[-2:]))
            signal = row_sums(C * mean[:, None])
        signal_cov = jax.vmap(dot)(C, cov, C.mT)
        if self.d is not None:
            signal = signal + jnp.atleast_2d(self.d).astype(signal.dtype)
        return signal, signal_cov

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        batch = f"batch of {self.m0.shape[:-1]}, " if self.m0.ndim > 1 else ""
        sizes = f"{batch}states: {self.m0.shape[-1]}, sensors: {self._sensors}"
        body = "\n  ".join([sizes, *self._lines()])
        return f"{type(self).__name__}({body})"

    def _lines(self) -> list[str]:
        """Return the lines of the model's printed form, after the first."""
        lines = []
        for name in FUNCTIONS:
            if callable(getattr(self, name)):
                lines.append(f"{self._argument_name(name)}: a function")
        if self.angles:
            lines.append(f"angles: columns {list(self.angles)}")
        if self.diffuse:
            lines.append(f"diffuse: {len(self.diffuse)} of the states")
        lines += [f"Q: {self.Q}", f"R: {self.R}"]
        lines += [f"lasting: {error}" for error in self.lasting if not error._absent]
        return lines


def _state_type(model: Model) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of the state with which the model's functions are traced."""
    return jax.ShapeDtypeStruct(model.m0.shape[-1:], jnp.result_type(model.m0, model.P0))


def _map_time_axes(
    change: Callable[[Array, TimeAxis], object], field: PyTree, axis: TimeAxis
) -> PyTree:
    """Return a field that varies in time, with `change` applied to its arrays with a time axis.

    In a noise model, those are the arrays that have the shape of a covariance that varies in time.
    Its other parameters stay as they are.
    """
    if not isinstance(field, NoiseModel):
        return jax.tree.map(lambda leaf: change(leaf, axis), field)
    timed_shapes = {noise.shape for noise in elements(field) if len(noise.shape) > 2}
    return jax.tree.map(
        lambda leaf: change(leaf, axis) if leaf.shape in timed_shapes else leaf, field
    )


def _check_sizes(model: Model) -> None:
    """Raise unless the fields agree on the numbers of states, noises and sensors."""
    nx = (model.m0 if callable(model.A) else model.A).shape[-1]
    why_nx = f"{model._argument_name('A')} has {nx} states"
    ny = model._sensors
    why_ny = f"C has {ny} rows"
    if model.G is None:
        nw = nx
        why_nw = why_nx
    else:
        nw = (model.Q if callable(model.G) else model.G).shape[-1]
        why_nw = f"{model._argument_name('G')} has {nw} columns"
    expected = {
        "m0": ((nx,), why_nx),
        "P0": ((nx, nx), why_nx),
        "A": ((nx, nx), "it is square"),
        "b": ((nx,), why_nx),
        "G": ((nx, nw), why_nx),
        "Q": ((nw, nw), why_nw),
        "C": ((ny, nx), why_nx),
        "d": ((ny,), why_ny),
        "R": ((ny, ny), why_ny),
    }
    for name, (shape, why) in expected.items():
        field = getattr(model, name)
        if field is None or callable(field):
            continue
        may_vary = name in model._time_axes
        if field.shape == shape or (may_vary and field.shape[1:] == shape):
            continue
        or_with_time = ", with or without a leading time axis" if may_vary else ""
        raise ValueError(
            f"{model._argument_name(name)} must have shape {shape}{or_with_time}, as {why}, "
            f"but has {field.shape}."
        )
    if model.guess is not None and model.guess.shape[1:] != (nx,):
        raise ValueError(f"guess must have shape (T, {nx}), but has {model.guess.shape}.")


def _check_lengths(model: Model, steps: int) -> None:
    """Raise unless each time axis has the length that `steps` rows of y need."""
    for name, length, shorter in model._lengths():
        has_spare_row = name == "A_inputs" and length == steps
        if length != steps - shorter and not has_spare_row:
            raise ValueError(
                f"{model._argument_name(name)} has a time axis of length {length}, but the {steps} "
                f"steps of y need {steps - shorter}: "
                f"one for each {'transition' if shorter else 'step'}."
            )


def as_indices(name: str, what: str, given: object, count: int) -> tuple[int, ...]:
    """Return one index or several, each below `count`, sorted and without repeats.

    For an error, `name` is the argument, and `what` says what it indexes.
    """
    indices = np.atleast_1d(np.asarray(given))
    if not indices.size:
        return ()
    if indices.dtype.kind not in "iu" or not np.isin(indices, range(count)).all():
        raise ValueError(f"{name} must list {what}, from 0 to {count - 1}, but is {given}.")
    return tuple(sorted(set(indices.tolist())))


def _as_inputs_of(name: str, inputs: PyTree, *, has_function: bool) -> PyTree[Array]:
    """Return the inputs of A or C, which are refused if there is no function to take them."""
    if inputs is not None and not has_function:
        raise ValueError(f"{name}_inputs are for a function, but {name} is a matrix. Use b or d.")
    return as_inputs(f"{name}_inputs", inputs)


def _flat_prior(
    m0: ArrayLike | None, P0: ArrayLike | None, A: ArrayLike | Function, *, is_allowed: bool
) -> tuple[ArrayLike, ArrayLike]:
    """Return m0 and P0, with zeros for whichever is missing, as a diffuse start needs neither."""
    if not is_allowed:
        raise TypeError(
            "m0 and P0 are needed, unless the model is linear and has diffuse=True. A nonlinear "
            "model is first linearised from them."
        )
    transition = checks.as_square("A", A)
    zeros = np.zeros(transition.shape[-2:], transition.dtype)
    mean = zeros[0] if m0 is None else m0
    cov = zeros if P0 is None else P0
    return mean, cov


def _as_vector(name: str, value: object) -> Float[Array, "*T n"]:
    """Return an array, in which a single number is a vector of length 1."""
    array = checks.as_array(name, value)
    return array if array.ndim else checks.reshaped(array, (1,))
