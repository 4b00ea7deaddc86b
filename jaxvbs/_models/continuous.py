"""Models in continuous time, measured at any times."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core import SEQUENTIAL, Clock, Known, Lasting, Model, NoiseModel, StudentT, checks
from .._core.algebra import block_diagonal, dot
from .._core.domains import Above, Domain, Finite
from .._core.kalman.diffusion import Diffusion
from .._core.kalman.nonlinear import Function
from .._core.model.discretise import over_a_step
from .._core.model.flow import Flow
from .._core.model.functions import as_inputs, without_spare_row
from .._core.model.model import TIME_AXES, TimeAxis
from .._core.model.patterns import Patterns
from .._core.noise.blocks import Blocks
from .._core.noise.matrix import MatrixNoise
from .._runtime.times import as_times, is_dated, time_steps
from .ready import ReadyModel


def continuous(
    *,
    F: ArrayLike | Function,
    C: ArrayLike | Function,
    Q: NoiseModel | ArrayLike,
    R: NoiseModel | ArrayLike,
    m0: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    L: ArrayLike | None = None,
    times: ArrayLike | None = None,
    B: ArrayLike | None = None,
    inputs: PyTree = None,
    d: ArrayLike | None = None,
    diffuse: bool | int | Sequence[int] = (),
    lasting: Lasting = None,
    C_inputs: PyTree = None,
    angles: int | Sequence[int] = (),
    guess: ArrayLike | None = None,
    sigma_points: bool = False,
) -> Model:
    """A model in continuous time: dx = (F x + B u) dt + L dw, and y = C x + d + v at each time.

    A matrix F is discretised exactly, once for each call of `smooth`. A function is integrated
    with adaptive steps, and its noise follows the linearisation. F and L may have a time axis of
    T - 1, and then hold from one time to the next.

    Args:
        F: The system matrix, or a JAX function F(x) or F(x, u) that gives dx/dt.
        C: As in `Model`.
        Q: The intensity of w, which is its covariance for each unit of time. Any noise model.
        R: The covariance of v, as in `Model`.
        m0: As in `Model`.
        P0: As in `Model`.
        L: The gain of w. By default the identity.
        times: As in `auto`. By default 0, 1, 2, ….
        B: The gain of the inputs of a matrix F. By default the identity.
        inputs: u, which holds from each time to the next: T - 1 rows, or T with the last unused.
        d: As in `Model`.
        diffuse: As in `Model`.
        lasting: As in `Model`, with timescales in the unit of `times`.
        C_inputs: As in `Model`.
        angles: As in `Model`.
        guess: As in `Model`.
        sigma_points: As in `Model`.

    Returns:
        A model whose posterior Q is an intensity too. It keeps F and L, also under the names A
        and G, so `jax.grad` and `tune` reach them.

    Examples:
        >>> spring = vbs.continuous(F=[[0, 1], [-1, 0]], L=[[0], [1]], Q=1e-4, C=[[1, 0]], R=1e-4,
        ...                         m0=[0, 0], P0=np.eye(2), times=[0, 0.4, 1.1])
        >>> post = vbs.smooth(spring, np.cos([0, 0.4, 1.1]))
        >>> round(float(vbs.forecast(spring, post, 1, times=[np.pi]).y.mean[0, 0]), 2)
        -1.0
    """
    dt: Any = 1.0
    clock = None
    dated = is_dated(times)
    if (times := as_times(times)) is not None:
        checks.enforce([checks.finite("times", times)])
        dt = time_steps(times, np.zeros((len(times), 1)))
        clock = Clock(times, dated)
    if callable(L):
        raise TypeError(
            "L must be a matrix, which may have a time axis. For a gain that depends on the "
            "state, write the model in steps, and give Model a function as G."
        )
    if B is not None and (inputs is None or callable(F)):
        raise ValueError("B is the gain of the inputs of a matrix F. Give both, or leave it out.")
    inputs = _as_inputs(inputs, callable(F), None if times is None else len(dt))
    own = {"dt": checks.as_array("times", dt), "B": None if B is None else checks.as_matrix("B", B)}
    parts: dict[str, Any] = {"A": F, "G": L, "C": C, "Q": Q, "R": R, "m0": m0, "P0": P0, "d": d}
    parts |= {"diffuse": diffuse, "lasting": lasting, "angles": angles, "C_inputs": C_inputs}
    parts |= {
        "guess": guess,
        "sigma_points": sigma_points,
        "A_inputs": inputs if callable(F) else None,
    }
    model = ContinuousModel.of(clock, own, **parts)._with(A_inputs=inputs)
    model._check_shapes(None if times is None else len(dt) + 1)
    checks.enforce(model._rules())
    return model


def _as_inputs(inputs: PyTree, of_a_function: bool, transitions: int | None) -> PyTree:
    if inputs is None:
        return None
    if of_a_function:
        inputs = as_inputs("inputs", inputs)
    else:
        inputs = checks.as_array("inputs", inputs)
        inputs = checks.reshaped(inputs, (*inputs.shape, 1)) if inputs.ndim == 1 else inputs
    return without_spare_row(inputs, transitions)


class ContinuousModel(ReadyModel):
    """A and G hold F and L, and `A_inputs` holds u, until `_discrete` puts them in steps."""

    B: Float[Array, "nx nu"] | None
    dt: Float[Array, "*K"] | None  # None once it is discrete

    _time_axes = TIME_AXES | {"dt": TimeAxis(0, 1)}

    @property
    def F(self) -> Any:
        return self.A

    @property
    def L(self) -> Float[Array, "*K nx nw"] | None:
        return self.G

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "B": Finite(), "dt": Above(0, inclusive=True)}

    def _named(self, field: str) -> str:
        return {"A": "F", "G": "L", "A_inputs": "inputs", "dt": "diff(times)"}.get(field, field)

    def _field_from(self, field: str, value: Any, steps: int) -> Any:
        if field == "A_inputs":
            return _as_inputs(value, callable(self.A), steps)
        return super()._field_from(field, value, steps)

    def _check_shapes(self, steps: int | None = None) -> None:
        super()._check_shapes(steps)
        if callable(self.A) or self.A_inputs is None:
            return
        nx, shape = len(self.m0), self.A_inputs.shape
        if (given := (nx, nx) if self.B is None else self.B.shape) != (nx, *shape[1:]):
            raise ValueError(
                f"B must have shape (states, inputs), but has {given}, while F has {nx} states and "
                f"inputs has shape {shape}."
            )

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        return {"dt": dt}

    def _discrete(self) -> Self:
        if (dt := self.dt) is None:
            return self
        built = self._as_built()
        nx, nw, u = len(self.m0), self.Q.shape[-1], self.A_inputs
        free, known = _free_and_known(self.Q, dt.dtype)
        pairs = tuple(map(tuple, np.argwhere(np.tril(free)).tolist()))
        units = np.zeros((len(pairs), nw, nw), dt.dtype)
        for unit, pair in zip(units, pairs, strict=True):
            unit[pair] = unit[pair[::-1]] = 1

        def intensities(dt: Array, L: Array, known: Array) -> Float[Array, "terms nx nx"]:
            return dt * jax.vmap(lambda Q: dot(L, Q, L.T))(jnp.vstack([units, known[None]]))

        def step(F: Array, u: Array, dt: Array, *noise: Array) -> tuple[Array, ...]:
            motion = over_a_step(
                F * dt, dt * (u if self.B is None else dot(self.B, u)), intensities(dt, *noise)
            )
            return motion.A, motion.b, motion.gramians

        noise = (dt, 0), (jnp.eye(nx, dtype=dt.dtype) if self.G is None else self.G, 2), (known, 2)
        if callable(self.A):
            A, b, gramians = (
                Flow(built.A, None if dt.ndim else dt),
                None,
                _each(intensities, *noise),
            )
            u = {k: v for k, v in (("dt", dt if dt.ndim else None), ("u", u)) if v is not None}
        else:
            pushed = jnp.zeros(nx, dt.dtype) if u is None else u.astype(dt.dtype)
            A, b, gramians = _each(step, (self.A, 2), (pushed, 1), *noise)
            b, u = None if u is None else b, None
        G = Diffusion(gramians, pairs, nw)
        own = (
            self._patterns.discretised() if isinstance(self._patterns, Patterns) else self._patterns
        )
        return built._with(A=A, b=b, G=G, A_inputs=u or None, B=None, dt=None, _patterns=own)

    def _lines(self) -> list[str]:
        return ["continuous time: Q is an intensity", *super()._lines()]


def _each(f: Any, *arguments: tuple[Array, int]) -> Any:
    """`f` at each step, or once if no argument has more axes than its rank."""
    timed = [x if x.ndim > rank else None for x, rank in arguments]

    def one(own: list[Any]) -> Any:
        return f(*(x if y is None else y for (x, _), y in zip(arguments, own, strict=True)))

    return SEQUENTIAL.map(one, timed) if jax.tree.leaves(timed) else one(timed)


def _free_and_known(noise: NoiseModel, dtype: Any) -> tuple[np.ndarray, Float[Array, "*K d d"]]:
    """The entries of Q that the sweeps may change, and the values of the others.

    Each of the first costs a Gramian for every step.
    """
    d = noise.shape[-1]
    if type(noise) is Known:
        return np.zeros((d, d), bool), noise.covariance(None)
    if isinstance(noise, Blocks):
        free, known = zip(
            *map(functools.partial(_free_and_known, dtype=dtype), noise.parts), strict=True
        )
        return np.asarray(block_diagonal(*free)), block_diagonal(*known)
    inner = noise.noise if isinstance(noise, StudentT) else noise
    own = isinstance(inner, MatrixNoise)
    return inner.structure.pattern if own else np.ones((d, d), bool), jnp.zeros((d, d), dtype)  # type: ignore[attr-defined]
