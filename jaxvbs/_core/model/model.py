"""The state-space model that users write down."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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


class TimeAxis(NamedTuple):
    rank: int | None  # of one step's value; None if there is always a time axis
    shorter: int  # than y: 1 for what belongs to the transitions


TIME_AXES = {
    **dict.fromkeys(("A", "G", "Q"), TimeAxis(2, 1)),
    **dict.fromkeys(("C", "R"), TimeAxis(2, 0)),
    **{"b": TimeAxis(1, 1), "A_inputs": TimeAxis(None, 1)},
    **{"d": TimeAxis(1, 0), "C_inputs": TimeAxis(None, 0), "guess": TimeAxis(None, 0)},
}


FUNCTIONS = {"A": "A_inputs", "C": "C_inputs", "G": "A_inputs"}
"""The fields that may hold a function, each with the field of its inputs."""

NO_SNAPSHOTS = (None,) * len(FUNCTIONS)


class Model(Parametrised):
    """A state-space model whose noise need not be known.

        x[k+1] = A[k] x[k] + b[k] + G[k] w[k],   w[k] ~ N(0, Q[k])
        y[k]   = C[k] x[k] + d[k] + v[k],        v[k] ~ N(0, R[k])

    A matrix is constant, or has a leading time axis of T - 1 (A, b, G, Q) or T (C, d, R). A number
    is a 1 × 1 matrix. A model is a pytree, so it can pass through `jit`, `vmap` and `grad`.
    It runs what its functions compute when it is built, whatever variables they read.

    Args:
        A: The transition matrix, or a JAX function or Equinox module for A(x).
        C: The measurement matrix, or likewise C(x).
        m0: The prior mean of the state at the first measurement.
        P0: Its covariance.
        diffuse: The states of which nothing is known at the start, or True for all. Their prior is
            exactly flat. With True, a linear model needs no m0 and P0.
        Q: A noise model such as `Drifting`, or an array if it is known. It may be singular.
        R: Likewise, but positive definite.
        b: A known input to the state.
        d: A known offset of the measurement.
        G: The gain of the process noise, by default the identity. It may be a function of what A
            takes, as for noise in a body's own frame.
        lasting: Gauss-Markov, or coloured, errors in y: a `LastingError` or a list of them.
        A_inputs: An array, or a tuple or dict of them, with a leading time axis of T - 1, or of T
            with the last unused. The functions A and G get each step's part as a second argument.
        C_inputs: Likewise for C, with a time axis of T. They may be NaN where y is missing.
        angles: The columns of y that are angles, in radians. Their residuals wrap.
        guess: A rough path of shape (T, nx), for the first sweep to linearise about. By default an
            extended Kalman filter finds one, which needs a fair m0.
        sigma_points: Linearise over each state's posterior, and not just at its mean. That costs
            more, and gives sounder intervals where the functions bend within that Gaussian.

    Examples:
        >>> vbs.Model(A=[[1, 1], [0, 1]], G=[[0.5], [1]], C=[[1, 0]], m0=[0, 0], P0=np.eye(2),
        ...           Q=vbs.Drifting(0.1), R=4.0)
        Model(states: 2, sensors: 1
          Q: Drifting(structure='full', nominal=0.1, discount=0.98, strength=1)
          R: Known(cov=4))
    """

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
    _method: ClassVar[Any] = None  # a `Method` in the place of the paper's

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
            m0, P0 = _flat_prior(m0, P0, A, diffuse is True and not any(map(callable, (A, C, G))))
        self.m0, self.P0 = _as_vector("m0", m0), checks.as_square("P0", P0)
        self.Q, self.R = as_noise_model("Q", Q), as_noise_model("R", R)
        self.b = None if b is None else _as_vector("b", b)
        self.d = None if d is None else _as_vector("d", d)
        self.lasting, self.sigma_points = as_lasting(lasting), bool(sigma_points)
        for name, users, inputs in (("A", (A, G), A_inputs), ("C", (C,), C_inputs)):
            if inputs is not None and not any(map(callable, users)):
                raise ValueError(
                    f"{name}_inputs are for a function, but {name} is a matrix. Use b or d."
                )
            setattr(self, f"{name}_inputs", as_inputs(f"{name}_inputs", inputs))
        self.guess = None if guess is None else checks.as_array("guess", guess)
        x: Any = jax.ShapeDtypeStruct(self.m0.shape[-1:], jnp.result_type(self.m0, self.P0))
        nx, nw, ny = x.shape[0], self.Q.shape[-1], self.R.shape[-1]
        states = f"m0 has {nx} states"
        if callable(A):
            self.A = as_function(self._named("A"), A, x, self.A_inputs, (nx,), states)
        else:
            self.A = checks.as_square(self._named("A"), A)
        if callable(C):
            self.C = as_function("C", C, x, self.C_inputs, (ny,), f"R has {ny} rows")
        else:
            self.C = checks.as_matrix("C", C)
        if callable(G):
            why = f"{states} and Q has {nw} rows"
            self.G = as_function(self._named("G"), G, x, self.A_inputs, (nx, nw), why)
        else:
            self.G = None if G is None else checks.as_matrix(self._named("G"), G)
        self.angles = as_indices("angles", "columns of y", angles, self._sensors)
        diffuse = range(nx * diffuse) if isinstance(diffuse, bool) else diffuse
        self.diffuse = as_indices("diffuse", "states", diffuse, nx) or None
        self._patterns = Hint(Patterns.of(self))
        self._snapshots = self._take_snapshots()
        self._check_shapes()
        checks.enforce(self._rules())

    @property
    def _sensors(self) -> int:
        return self.R.shape[-1] if callable(self.C) else self.C.shape[-2]

    @property
    def _is_linear(self) -> bool:
        return not (self.angles or any(callable(getattr(self, name)) for name in FUNCTIONS))

    def _take_snapshots(self) -> tuple[Snapshot | None, ...]:
        x = jax.ShapeDtypeStruct(self.m0.shape[-1:], jnp.result_type(self.m0, self.P0))
        return tuple(
            snapshot_of(getattr(self, name), x, getattr(self, inputs))
            for name, inputs in FUNCTIONS.items()
        )

    def _snapshot_of(self, name: str) -> Snapshot | None:
        return dict(zip(FUNCTIONS, self._snapshots, strict=True))[name]

    def _as_built(self) -> Self:
        """With functions that compute what they did when the model was built."""
        snapshots = zip(FUNCTIONS, self._snapshots, strict=True)
        functions = {name: x.restored(getattr(self, name)) for name, x in snapshots if x}
        return self._with(**functions, _snapshots=NO_SNAPSHOTS) if functions else self

    def _with(self, **fields: Any) -> Self:
        return edited(self, **fields)

    def _along_time(self, f: Callable[[Array, TimeAxis], Any]) -> dict[str, Any]:
        """The fields that vary in time, with `f` applied to each array that has a time axis."""

        def mapped(part: Any, axis: TimeAxis) -> Any:
            if not isinstance(part, NoiseModel):
                return jax.tree.map(lambda x: f(x, axis), part)
            timed = {own.shape for own in elements(part) if len(own.shape) > 2}
            return jax.tree.map(lambda x: f(x, axis) if x.shape in timed else x, part)

        return {
            name: mapped(part, axis)
            for name, axis in self._time_axes.items()
            if (part := getattr(self, name)) is not None and not callable(part)
            if axis.rank is None or len(part.shape) > axis.rank
        }

    def _lengths(self) -> Iterator[tuple[str, int, int]]:
        """Each time axis: its field, its length, and how much shorter than y it is."""
        for name, part in self._along_time(lambda leaf, _: leaf).items():
            for array in [part] if isinstance(part, NoiseModel) else jax.tree.leaves(part):
                yield name, array.shape[0], self._time_axes[name].shorter

    def _check_shapes(self, steps: int | None = None) -> None:
        """Check the sizes, and with `steps` the lengths of the time axes."""
        nx, ny = (self.m0 if callable(self.A) else self.A).shape[-1], self._sensors
        nw = nx if self.G is None else (self.Q if callable(self.G) else self.G).shape[-1]
        states, sensors = f"{self._named('A')} has {nx} states", f"C has {ny} rows"
        expected = {
            "m0": ((nx,), states),
            "P0": ((nx, nx), states),
            "A": ((nx, nx), "it is square"),
            "b": ((nx,), states),
            "G": ((nx, nw), states),
            "Q": ((nw, nw), states if self.G is None else f"{self._named('G')} has {nw} columns"),
            "C": ((ny, nx), states),
            "d": ((ny,), sensors),
            "R": ((ny, ny), sensors),
        }
        for name, (shape, reason) in expected.items():
            part, timed = getattr(self, name), name in self._time_axes
            if not (part is None or callable(part) or shape in (part.shape, part.shape[timed:])):
                either = ", with or without a leading time axis" * timed
                raise ValueError(
                    f"{self._named(name)} must have shape {shape}{either}, as {reason}, "
                    f"but has {part.shape}."
                )
        if self.guess is not None and self.guess.shape[1:] != (nx,):
            raise ValueError(f"guess must have shape (T, {nx}), but has {self.guess.shape}.")
        for name, length, shorter in self._lengths():
            has_spare_row = name == "A_inputs" and length == steps
            if steps is not None and length != steps - shorter and not has_spare_row:
                raise ValueError(
                    f"{self._named(name)} has a time axis of length {length}, but the {steps} "
                    f"steps of y need {steps - shorter}: "
                    f"one for each {'transition' if shorter else 'step'}."
                )
        for error in self.lasting:
            error._check_shapes(ny)

    def domains(self) -> Mapping[str, Domain]:
        names = ("A", "C", "m0", "b", "d", "G", "guess")
        arrays = (name for name in names if not callable(getattr(self, name)))
        return dict.fromkeys(arrays, Finite()) | {"P0": Covariance()}

    def _rules(self) -> Iterator[checks.Rule]:
        if not checks.is_traced(self.P0):  # only for its advice, as the next rules cover it
            message = "P0 must be finite. Name the states of which nothing is known in diffuse=."
            yield checks.Rule(~np.isinf(self.P0).any(), message)
        # The rule for a known R, below, is stricter than its own. A traced one would compile both.
        only_stricter = type(self.R) is Known and checks.is_traced(self.R)
        yield from rules_of(self._with(R=None) if only_stricter else self)
        for leaf in jax.tree.leaves(self.A_inputs):
            yield checks.finite("A_inputs", leaf)
        for leaf in jax.tree.leaves(self.C_inputs):
            yield checks.no_infinity("C_inputs", leaf)
        for sensor in (own for own in elements(self.R) if isinstance(own, Known)):
            domain = sensor._domain("Give an exact sensor a tiny variance.")
            yield from domain._rules("R", sensor.cov)

    # The motion. A subclass that knows it for any time step overrides `_motion`.

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        """The fields that depend on the time steps, by name."""
        return {}

    @property
    def _knows_time(self) -> bool:
        return type(self)._motion is not Model._motion

    def _time_steps(self, dtype: Any) -> Float[Array, "*K"]:
        """The time that each transition takes, or that all do."""
        return checks.as_type(1, dtype) if self.clock is None else self.clock.steps(dtype)

    def _each_time_step(self, rows: int, dtype: Any) -> Float[Array, " rows-1"]:
        """The time between each two of so many rows."""
        return jnp.broadcast_to(self._time_steps(dtype), rows - 1)

    def _over(self, dt: Float[Array, "*K"]) -> Self:
        """The model with other time steps."""
        return self._with(**self._motion(dt))

    def _same_motion(self) -> checks.Rule:
        """Whether the fields are still those of `_motion`."""
        same: Any = True
        dtype = getattr(self.G, "dtype", self.m0.dtype)
        for name, own in self._motion(self._time_steps(dtype)).items():
            if getattr(given := getattr(self, name), "shape", None) != own.shape:
                return checks.Rule(False, EDITED)
            both, xp = checks.namespace((given, own))
            same &= xp.allclose(*both, rtol=1e-4, atol=np.finfo(own.dtype).tiny ** 0.5)
        return checks.Rule(same, EDITED)

    def _without_spare_inputs(self, steps: int) -> Self:
        """`A_inputs` may have a row for the last of so many steps, which no transition leaves."""
        return self._with(A_inputs=without_spare_row(self.A_inputs, steps - 1))

    def _discrete(self) -> Self:
        """The model as the Kalman scans read it. It has been cast to the working dtype."""
        return self._as_built()

    # Its use for other steps than it was built for.

    def _named(self, field: str) -> str:
        """The argument in which the user gives a field that varies in time."""
        return field

    def _field_from(self, field: str, value: Any, steps: int) -> Any:
        """That field for so many steps, from that argument."""
        if field == "A_inputs":
            return without_spare_row(as_inputs(field, value), steps)
        if field == "C_inputs":
            return as_inputs(field, value)
        return (_as_vector if field in ("b", "d") else checks.as_matrix)(field, value)

    def _started_from(self, y: Float[Array, "T ny"]) -> Self:
        """With whatever it takes from its data taken from y, but for the noise."""
        return (
            self._with(guess=None) if self.guess is not None and len(self.guess) != len(y) else self
        )

    @property
    def _parts(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The names of sums of states."""
        return ()

    def _as_run(self) -> "Model":
        """The model that `smooth` runs, which for an edited one may be of another kind."""
        return self

    def _measure(
        self, mean: Float[Array, "T nx"], cov: Float[Array, "T nx nx"]
    ) -> tuple[Float[Array, "T ny"], Float[Array, "T ny ny"]]:
        """The mean and covariance of C x + d, to first order."""
        if callable(self.C):
            measure = functools.partial(evaluate, self._as_built().C)
            C = jax.vmap(jax.jacfwd(measure))(mean, self.C_inputs)
            mean = jax.vmap(measure)(mean, self.C_inputs)
        else:
            C = jnp.broadcast_to(self.C.astype(mean.dtype), (len(mean), *self.C.shape[-2:]))
            mean = row_sums(C * mean[:, None])
        cov = jax.vmap(dot)(C, cov, C.mT)
        return mean if self.d is None else mean + jnp.atleast_2d(self.d).astype(mean.dtype), cov

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        batch = f"batch of {self.m0.shape[:-1]}, " if self.m0.ndim > 1 else ""
        size = f"{batch}states: {self.m0.shape[-1]}, sensors: {self._sensors}"
        return "{}({})".format(type(self).__name__, "\n  ".join([size, *self._lines()]))

    def _lines(self) -> list[str]:
        lines = [
            f"{self._named(name)}: a function"
            for name in FUNCTIONS
            if callable(getattr(self, name))
        ]
        lines += [f"angles: columns {list(self.angles)}"] * bool(self.angles)
        lines += [f"diffuse: {len(self.diffuse)} of the states"] if self.diffuse else []
        lines += [f"Q: {self.Q}", f"R: {self.R}"]
        return lines + [f"lasting: {error}" for error in self.lasting if not error._absent]


def as_indices(name: str, what: str, given: Any, count: int) -> tuple[int, ...]:
    indices = np.atleast_1d(given)
    if indices.size and (
        indices.dtype.kind not in "iu" or not np.isin(indices, range(count)).all()
    ):
        raise ValueError(f"{name} must list {what}, from 0 to {count - 1}, but is {given}.")
    return tuple(sorted(set(indices.tolist())))


def _flat_prior(m0: Any, P0: Any, A: Any, allowed: bool) -> tuple[Any, Any]:
    if not allowed:
        raise TypeError(
            "m0 and P0 are needed, unless the model is linear and has diffuse=True. A nonlinear "
            "model is first linearised from them."
        )
    A = checks.as_square("A", A)
    zeros = np.zeros(A.shape[-2:], A.dtype)
    return zeros[0] if m0 is None else m0, zeros if P0 is None else P0


def _as_vector(name: str, value: Any) -> Array:
    array = checks.as_array(name, value)
    return array if array.ndim else checks.reshaped(array, (1,))
