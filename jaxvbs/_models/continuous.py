"""Models in continuous time, measured at any times.

    dx = (F x + B u) dt + L dw,    y = C x + d + v

where w has the intensity Q. Over a step of length h, in which u is constant, the discrete model has

    A = exp(F h),    b = ∫ exp(F s) B u ds,    W(Q) = ∫ exp(F s) L Q Lᵀ exp(F s)ᵀ ds

with s from 0 to h. The sweeps change Q, and should not have to integrate again. But the covariance
W that the noise adds is linear in Q:

    W(Q) = Σ Q_ij W(E_ij) + W(Q_known)

The sum is over the entries in one triangle of Q that are learned, and E_ij has ones at (i, j) and
(j, i). So these Gramians are computed once, and stand in the place of G as a `Diffusion`.

`_core/model/discretise.py` does the integrals for a matrix F, and `_core/model/flow.py` for a
function.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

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

Result = TypeVar("Result")

_ARGUMENT_OF_FIELD = {"A": "F", "G": "L", "A_inputs": "inputs", "dt": "diff(times)"}
"""What a message calls each field, as `continuous` takes it under another name."""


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
    """Build a model with continuous-time dynamics, which is measured at the given times.

        dx = (F x + B u) dt + L dw,    y = C x + d + v

    A matrix F is discretised exactly, once for each call of `smooth`. A function F is integrated
    with adaptive steps, and the noise is propagated through its linearisation. F and L may have a
    leading time axis of length T - 1. Each entry then holds from one time to the next.

    Args:
        F: The system matrix, or a JAX function F(x) or F(x, u) that returns dx/dt.
        C: The measurement matrix or function, as in `Model`.
        Q: The intensity of w, which is its covariance per unit of time: an array or a noise model.
        R: The covariance of v, as in `Model`.
        m0: The prior mean of the state, as in `Model`.
        P0: The prior covariance of the state, as in `Model`.
        L: The gain of w. The default is the identity.
        times: The time of each measurement, as in `auto`. The default is 0, 1, 2, ….
        B: The gain of the inputs, if F is a matrix. The default is the identity.
        inputs: The known inputs u, each held constant until the next time. Give T - 1 rows, or T
            rows of which the last is unused.
        d: A known offset of the measurements, as in `Model`.
        diffuse: The states that have a flat prior, as in `Model`.
        lasting: Gauss-Markov errors in y, as in `Model`, with timescales in the unit of `times`.
        C_inputs: The inputs of a function C, as in `Model`.
        angles: The columns of y that are angles, as in `Model`.
        guess: A rough path for the first linearisation, as in `Model`.
        sigma_points: Whether to linearise by sigma points, as in `Model`.

    Returns:
        A model whose posterior Q is an intensity too. F and L remain fields of the model, also
        under the names A and G, so `jax.grad` and `tune` can reach them.

    Examples:
        >>> spring = vbs.continuous(F=[[0, 1], [-1, 0]], L=[[0], [1]], Q=1e-4, C=[[1, 0]], R=1e-4,
        ...                         m0=[0, 0], P0=np.eye(2), times=[0, 0.4, 1.1])
        >>> post = vbs.smooth(spring, np.cos([0, 0.4, 1.1]))
        >>> round(float(vbs.forecast(spring, post, 1, times=[np.pi]).y.mean[0, 0]), 2)
        -1.0
    """
    clock, dt = _clock_and_steps(times)
    transitions = None if isinstance(dt, float) else len(dt)
    if callable(L):
        raise TypeError(
            "L must be a matrix, which may have a time axis. For a gain that depends on the "
            "state, write the model in steps, and give Model a function as G."
        )
    if B is not None and (inputs is None or callable(F)):
        raise ValueError("B is the gain of the inputs of a matrix F. Give both, or leave it out.")
    inputs = _as_inputs(inputs, transitions, for_function=callable(F))
    fields = {
        "dt": checks.as_array("times", dt),
        "B": None if B is None else checks.as_matrix("B", B),
    }
    model = ContinuousModel.from_fields(
        clock,
        fields,
        A=F,
        G=L,
        C=C,
        Q=Q,
        R=R,
        m0=m0,
        P0=P0,
        d=d,
        diffuse=diffuse,
        lasting=lasting,
        angles=angles,
        A_inputs=inputs if callable(F) else None,
        C_inputs=C_inputs,
        guess=guess,
        sigma_points=sigma_points,
    )
    # `Model` refuses inputs for a matrix. So they are set afterwards, and it is checked again.
    model = model._with(A_inputs=inputs)
    model._check_shapes(None if transitions is None else transitions + 1)
    checks.enforce(model._rules())
    return model


def _clock_and_steps(times: ArrayLike | None) -> tuple[Clock | None, Float[Array, " T-1"] | float]:
    """Return the clock of the times and the steps between them, or with no times None and 1."""
    has_dates = is_dated(times)
    numeric_times = as_times(times)
    if numeric_times is None:
        return None, 1.0
    checks.enforce([checks.finite("times", numeric_times)])
    # `time_steps` reads y only to find padding. There is no y yet, so no row counts as padding.
    dt = time_steps(numeric_times, np.zeros((len(numeric_times), 1)))
    return Clock(numeric_times, has_dates), dt


def _as_inputs(inputs: PyTree, transitions: int | None, *, for_function: bool) -> PyTree:
    """Return u with a row for each transition: any pytree for a function F, or else a matrix."""
    if inputs is None:
        return None
    if for_function:
        return without_spare_row(as_inputs("inputs", inputs), transitions)
    u = checks.as_array("inputs", inputs)
    if u.ndim == 1:
        u = checks.reshaped(u, (len(u), 1))
    return without_spare_row(u, transitions)


class ContinuousModel(ReadyModel):
    """A model whose fields A, G and `A_inputs` hold F, L and u, until `_discrete` replaces them.

    Attributes:
        B: The gain of the inputs of a matrix F, or None for the identity.
        dt: The time that each transition takes, or that all do. None once the model is discrete.
    """

    B: Float[Array, "nx nu"] | None
    dt: Float[Array, "*K"] | None

    _time_axes = TIME_AXES | {"dt": TimeAxis(0, 1)}

    @property
    def F(self) -> Float[Array, "*K nx nx"] | Function:
        return self.A

    @property
    def L(self) -> Float[Array, "*K nx nw"] | None:
        return self.G

    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains(), "B": Finite(), "dt": Above(0, inclusive=True)}

    def _argument_name(self, field: str) -> str:
        return _ARGUMENT_OF_FIELD.get(field, field)

    def _field_from(self, field: str, value: PyTree, steps: int) -> PyTree:
        if field == "A_inputs":
            return _as_inputs(value, steps, for_function=callable(self.A))
        return super()._field_from(field, value, steps)

    def _check_shapes(self, steps: int | None = None) -> None:
        super()._check_shapes(steps)
        if callable(self.A) or self.A_inputs is None:
            return
        nx = len(self.m0)
        inputs_shape = self.A_inputs.shape
        B_shape = (nx, nx) if self.B is None else self.B.shape
        if B_shape != (nx, *inputs_shape[1:]):
            raise ValueError(
                f"B must have shape (states, inputs), but has {B_shape}, while F has {nx} states "
                f"and inputs has shape {inputs_shape}."
            )

    def _motion(self, dt: Float[Array, "*K"]) -> dict[str, Array]:
        return {"dt": dt}

    def _discrete(self) -> Self:
        """Return the model in steps: with A and b, and a `Diffusion` in the place of G."""
        dt = self.dt
        if dt is None:
            return self
        built = self._as_built()
        nx = len(self.m0)
        nw = self.Q.shape[-1]
        is_learned, known_Q = _learned_and_known(self.Q, dt.dtype)
        pairs = tuple(tuple(pair) for pair in np.argwhere(np.tril(is_learned)).tolist())
        basis = _symmetric_basis(pairs, nw, dt.dtype)
        L = jnp.eye(nx, dtype=dt.dtype) if self.G is None else self.G
        noise_arguments = (dt, 0), (L, 2), (known_Q, 2)

        A: Flow | Array
        if callable(self.A):
            # The Gramians depend on the path. So `Flow` gets the intensities, and integrates them.
            A = Flow(built.A, None if dt.ndim else dt)
            b = None
            gramians = _at_each_step(functools.partial(_intensities, basis), *noise_arguments)
            A_inputs = _inputs_of_flow(dt, self.A_inputs)
        else:
            has_inputs = self.A_inputs is not None
            u = self.A_inputs.astype(dt.dtype) if has_inputs else jnp.zeros(nx, dt.dtype)
            linear_step = functools.partial(_linear_step, basis, self.B)
            A, pushed, gramians = _at_each_step(linear_step, (self.A, 2), (u, 1), *noise_arguments)
            b = pushed if has_inputs else None
            A_inputs = None

        patterns = self._patterns
        if isinstance(patterns, Patterns):
            patterns = patterns.discretised()
        G = Diffusion(gramians, pairs, nw)
        return built._with(A=A, b=b, G=G, A_inputs=A_inputs, B=None, dt=None, _patterns=patterns)

    def _lines(self) -> list[str]:
        return ["continuous time: Q is an intensity", *super()._lines()]


def _learned_and_known(
    noise: NoiseModel, dtype: DTypeLike
) -> tuple[Bool[np.ndarray, "nw nw"], Float[Array, "*K nw nw"]]:
    """Return a mask of the entries of Q that the sweeps may change, and the values of the others.

    Each learned entry costs a Gramian for every step, so the mask is as small as the structure
    of Q allows. Of a user's noise model nothing is known, and all entries count as learned.
    """
    nw = noise.shape[-1]
    if type(noise) is Known:
        return np.zeros((nw, nw), bool), noise.covariance(None)
    if isinstance(noise, Blocks):
        each_block = [_learned_and_known(block, dtype) for block in noise.parts]
        masks, known_values = zip(*each_block, strict=True)
        return np.asarray(block_diagonal(*masks)), block_diagonal(*known_values)
    scale = noise.noise if isinstance(noise, StudentT) else noise
    mask = scale.structure.pattern if isinstance(scale, MatrixNoise) else np.ones((nw, nw), bool)
    return mask, jnp.zeros((nw, nw), dtype)


def _symmetric_basis(
    pairs: Sequence[tuple[int, ...]], nw: int, dtype: DTypeLike
) -> Float[np.ndarray, "pairs nw nw"]:
    """Return E_ij for each pair (i, j): a matrix of zeros, with ones at (i, j) and (j, i)."""
    basis = np.zeros((len(pairs), nw, nw), dtype)
    for matrix, (i, j) in zip(basis, pairs, strict=True):
        matrix[i, j] = 1
        matrix[j, i] = 1
    return basis


def _intensities(
    basis: Float[np.ndarray, "pairs nw nw"],
    dt: Float[Array, ""],
    L: Float[Array, "nx nw"],
    known_Q: Float[Array, "nw nw"],
) -> Float[Array, "pairs+1 nx nx"]:
    """Return dt L Q Lᵀ for each Q of the basis, and last for the known part of Q.

    These are the intensities of the state's noise when time is counted in steps.
    """
    terms_of_Q = jnp.vstack([basis, known_Q[None]])
    return dt * jax.vmap(lambda Q: dot(L, Q, L.T))(terms_of_Q)


def _linear_step(
    basis: Float[np.ndarray, "pairs nw nw"],
    B: Float[Array, "nx nu"] | None,
    F: Float[Array, "nx nx"],
    u: Float[Array, " nu"],
    dt: Float[Array, ""],
    L: Float[Array, "nx nw"],
    known_Q: Float[Array, "nw nw"],
) -> tuple[Float[Array, "nx nx"], Float[Array, " nx"], Float[Array, "pairs+1 nx nx"]]:
    """Return A, b and the Gramians of one step, for a matrix F."""
    F_per_step = F * dt
    input_per_step = dt * (u if B is None else dot(B, u))
    motion = over_a_step(F_per_step, input_per_step, _intensities(basis, dt, L, known_Q))
    return motion.A, motion.b, motion.gramians


def _inputs_of_flow(dt: Float[Array, "*K"], u: PyTree) -> dict[str, PyTree] | None:
    """Return what a `Flow` takes at each step: dt if that varies, and the user's u if given."""
    inputs = {}
    if dt.ndim:
        inputs["dt"] = dt
    if u is not None:
        inputs["u"] = u
    return inputs or None


def _at_each_step(function: Callable[..., Result], *arguments: tuple[Array, int]) -> Result:
    """Return the function's result for each step, or just once if no argument has a time axis.

    Each argument is a pair of an array and the rank of one step's value. An array with more axes
    than that has a time axis.
    """
    arrays = [array for array, _ in arguments]
    varying = [array if array.ndim > rank else None for array, rank in arguments]

    def at_one_step(values: list[Array | None]) -> Result:
        pairs = zip(arrays, values, strict=True)
        return function(*(constant if value is None else value for constant, value in pairs))

    if all(array is None for array in varying):
        return at_one_step(varying)
    return SEQUENTIAL.map(at_one_step, varying)
