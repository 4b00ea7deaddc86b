"""Five kinds of nonlinear model, with a simulator, an extended smoother and a cost of their own."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvbs as vbs


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Kind(NamedTuple):
    """x[k+1] = A(x, u) + G(x, u) w and y = C(x, c) + v, with a diagonal Q and R."""

    A: Callable
    C: Callable
    G: Any
    m0: Any
    spread: Any  # the prior's deviations
    q: Any  # those of w
    r: Any  # those of v
    inputs: Callable  # from a generator to u and c, each with T rows
    error: Callable  # from a path and the truth to the vector that is scored
    angles: tuple = ()
    seen: Callable = lambda y: np.ones(y.shape, bool)

    def gain(self, x, u):
        return self.G(x, u) if callable(self.G) else jnp.asarray(self.G)

    def miss(self, x, c, y):
        v = jnp.where(jnp.isnan(y), 0, y - self.C(x, c))
        return jnp.where(np.isin(np.arange(len(y)), self.angles), wrapped(v), v)

    def model(self, run, **changes):
        parts = {"A": self.A, "C": self.C, "G": self.G, "angles": self.angles}
        parts |= {"m0": self.m0, "P0": np.diag(np.square(self.spread))}
        parts |= {"Q": np.diag(np.square(self.q)), "R": np.diag(np.square(self.r))}
        return vbs.Model(**parts | {"A_inputs": run.u[:-1], "C_inputs": run.c} | changes)

    def __hash__(self):
        return id(self)

    def __eq__(self, other):
        return self is other


class Run(NamedTuple):
    x: Any
    y: Any
    u: Any
    c: Any


def simulate(kind, seed):
    rng = np.random.default_rng(seed)
    u, c = kind.inputs(rng)
    first = rng.normal(kind.m0, kind.spread)
    w, v = (rng.normal(0, std, (len(u), len(std))) for std in (kind.q, kind.r))
    x, clean = map(np.asarray, _driven(kind, first, u, c, w))
    y = np.where(np.isin(np.arange(len(kind.r)), kind.angles), wrapped(clean + v), clean + v)
    return Run(x, np.where(kind.seen(clean), y, np.nan), u, c)


@functools.partial(jax.jit, static_argnums=0)
def _driven(kind, first, u, c, w):
    def step(x, inputs):
        u, c, w = inputs
        return kind.A(x, u) + kind.gain(x, u) @ w, (x, kind.C(x, c))

    return jax.lax.scan(step, first, (u, c, w))[1]


def _between(kind, later, earlier):
    """The difference of two states. Only the robot has a heading that wraps."""
    difference = later - earlier
    return difference.at[2].set(wrapped(difference[2])) if kind.A is drive else difference


@functools.partial(jax.jit, static_argnums=0)
def extended_smoother(kind, run):
    """The textbook's, with the backward pass of Bryson and Frazier, which inverts no P."""
    Q, R = np.diag(np.square(kind.q)), np.diag(np.square(kind.r))

    def forwards(moments, step):
        (m, P), (_, y, u, c) = moments, step
        H = jnp.where(jnp.isnan(y)[:, None], 0, jax.jacfwd(kind.C)(m, c))
        weighted = jnp.linalg.solve(H @ P @ H.T + R, H)
        pull, kept = weighted.T @ kind.miss(m, c, y), np.eye(len(m)) - P @ weighted.T @ H
        after, gain = m + P @ pull, P @ weighted.T
        F, G = jax.jacfwd(kind.A)(after, u), kind.gain(after, u)
        following = F @ (kept @ P @ kept.T + gain @ R @ gain.T) @ F.T + G @ Q @ G.T
        return (kind.A(after, u), following), (m, P, pull, F @ kept)

    def backwards(r, step):
        m, P, pull, L = step
        r = pull + L.T @ r
        return r, m + P @ r

    prior = jnp.asarray(kind.m0, float), np.diag(np.square(kind.spread))
    steps = jax.lax.scan(forwards, prior, run)[1]
    return jax.lax.scan(backwards, jnp.zeros_like(prior[0]), steps, reverse=True)[1]


@functools.partial(jax.jit, static_argnums=0)
def cost(kind, run, path):
    """Half the sum of the squared noises that the path needs, each in its deviations."""

    def motion(x, following, u):
        G = kind.gain(x, u)
        return jnp.linalg.solve(G.T @ G, G.T @ _between(kind, following, kind.A(x, u))) / q

    q, r = np.asarray(kind.q), np.asarray(kind.r)
    start = _between(kind, path[0], np.asarray(kind.m0)) / np.asarray(kind.spread)
    w = jax.vmap(motion)(path[:-1], path[1:], run.u[:-1])
    v = jax.vmap(kind.miss)(path, run.c, run.y) / r[None]
    return sum(jnp.sum(z**2) for z in (start, w, v)) / 2


def rms_error(kind, run, path):
    return float(np.sqrt(np.mean(np.sum(kind.error(np.asarray(path), run.x) ** 2, axis=1))))


def drive(x, odometry):
    distance, turn = odometry
    ahead = jnp.array([jnp.cos(x[2]), jnp.sin(x[2])])
    return jnp.append(x[:2] + distance * ahead, wrapped(x[2] + turn))


def body_frame(x, _odometry):
    cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def sight(x, landmarks):
    east, north = (landmarks - x[None, :2]).T
    return jnp.concatenate([jnp.hypot(east, north), jnp.arctan2(north, east) - x[2]])


def robot(landmarks=4, steps=300):
    """It drives in circles, and sees the range and the bearing of landmarks within 9 m."""

    def inputs(rng):
        turns = rng.choice([-1, 1]) * 0.06 + 0.04 * np.sin(np.arange(steps) / rng.uniform(10, 40))
        places = np.tile(rng.uniform(-10, 10, (landmarks, 2)), (steps, 1, 1))
        return np.c_[np.full(steps, 0.3), turns], places

    return Kind(
        *(drive, sight, body_frame, [0.0, 0, 3], [0.5, 0.5, 0.3], [0.03, 0.01, 0.02]),
        r=[0.2] * landmarks + [0.05] * landmarks,
        inputs=inputs,
        error=lambda path, x: (path - x)[:, :2],
        angles=tuple(range(landmarks, 2 * landmarks)),
        seen=lambda y: np.tile(y[:, :landmarks] < 9, 2),
    )


def battery(noise=0.002, steps=400):
    """Its charge is seen through a rough table of 51 voltages, behind a polarisation."""
    charges = np.linspace(0, 1, 51)
    rises = (0.4 + 6 * np.exp(-12 * charges)) * np.random.default_rng(0).gamma(2, 0.5, 51) / 50
    volts = 3 + np.cumsum(rises)

    def inputs(rng):
        current = np.repeat(rng.choice([-1.0, 0, 1, 2, 3], steps // 20), 20)
        return current, current

    return Kind(
        A=lambda x, current: jnp.array([x[0] - 0.0012 * current, 0.9 * x[1] + 0.002 * current]),
        C=lambda x, current: (jnp.interp(x[0], charges, volts) - x[1] - 0.03 * current)[None],
        G=np.eye(2),
        m0=[0.8, 0],
        spread=[0.05, 0.01],
        q=[0.002, 0.0005],
        r=[noise],
        inputs=inputs,
        error=lambda path, x: (path - x)[:, :1],
    )


def bearings(steps=120):
    """A ship's place and velocity, from its bearings to an observer that zigzags."""
    A = np.kron(np.eye(2), [[1, 1], [0, 1]])

    def inputs(rng):
        course = rng.uniform(0, 1) + 1.1 * np.sign(np.sin(np.arange(steps) / 8 + 0.5))
        return np.zeros(steps), 8 * np.cumsum(np.c_[np.cos(course), np.sin(course)], axis=0)

    return Kind(
        A=lambda x, _: A @ x,
        C=lambda x, observer: jnp.arctan2(x[2] - observer[1], x[0] - observer[0])[None],
        G=np.kron(np.eye(2), np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])),
        m0=[-600.0, 4, 600, 0],
        spread=[250.0, 3, 250, 3],
        q=[0.05] * 4,
        r=[0.02],
        inputs=inputs,
        error=lambda path, x: (path - x)[:, ::2],
        angles=(0,),
    )


def rates_to_quaternion(q):
    w, x, y, z = q
    return jnp.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) / 2


def in_body(q, vector):
    q = q / jnp.linalg.norm(q)
    return vector + 2 * jnp.cross(q[1:], jnp.cross(q[1:], vector) - q[0] * vector)


def attitude(steps=300, dt=0.05):
    """A quaternion and a gyro's bias, from the directions of gravity and of the magnetic field."""

    def rotate(x, rate):
        q = x[:4] + rates_to_quaternion(x[:4]) @ (rate - x[4:]) * dt
        return jnp.append(q / jnp.linalg.norm(q), x[4:])

    def gain(x, _rate):
        return jax.scipy.linalg.block_diag(rates_to_quaternion(x[:4]) * dt, np.eye(3))

    def directions(x, _):
        return jnp.append(*(in_body(x[:4], np.array(v)) for v in ([0, 0, 9.81], [0.4, 0, -0.9])))

    def inputs(rng):
        phases = np.outer(np.arange(steps) * dt, rng.uniform(0.2, 2, 3)) + rng.uniform(0, 6, 3)
        return 1.5 * np.sin(phases), np.zeros(steps)

    def error(path, x):
        p, q = (a[:, :4] / np.linalg.norm(a[:, :4], axis=1, keepdims=True) for a in (path, x))
        return 2 * np.arccos(np.minimum(np.abs(np.sum(p * q, axis=1, keepdims=True)), 1))

    start = np.eye(7)[0], [0.05] + [0.3] * 3 + [0.05] * 3
    noise = [0.03] * 3 + [3e-4] * 3, [0.5] * 3 + [0.05] * 3
    return Kind(rotate, directions, gain, *start, *noise, inputs, error)


def pendulum(steps=400, dt=0.025):
    """Only the sine of its angle is measured, and it may swing over the top."""

    def swing(x, _):
        rate = x[1] - 9.81 * jnp.sin(x[0]) * dt
        return jnp.array([x[0] + rate * dt, rate])

    return Kind(
        A=swing,
        C=lambda x, _: jnp.sin(x[:1]),
        G=np.linalg.cholesky([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
        m0=[1.5, 0],
        spread=[0.5, 1.0],
        q=[0.5, 0.5],
        r=[0.3],
        inputs=lambda _: np.zeros((2, steps)),
        error=lambda path, x: wrapped(path - x)[:, :1],
    )


KINDS = {
    "wrapped headings": robot(),
    "a table": battery(),
    "bearings only": bearings(),
    "attitude": attitude(),
    "a pendulum": pendulum(),
}

WRONG_BY = (100, 100), (100, 0.01), (0.01, 100), (0.01, 0.01)
"""The factors on the nominal Q and R, by the run's seed: each deviation is wrong by ten times."""


class Scores(NamedTuple):
    """Of each run. The oracle knows the noise, and starts on the true path."""

    status: Any
    error_over_oracle: Any
    cost_over_extended: Any

    @property
    def is_bad(self):
        return ~(self.error_over_oracle < 3)

    @property
    def is_flagged(self):
        return self.status != vbs.Status.CONVERGED

    @property
    def has_settled(self):
        return np.isin(self.status, [vbs.Status.CONVERGED, vbs.Status.POOR_FIT])


def scores(kind, seeds):
    """`Scores` with known noise, and with noise that is learned from wrong nominal values."""

    def learned(run, factors):
        Q, R = (
            vbs.Drifting(factor * np.diag(np.square(std)), structure="diagonal")
            for factor, std in zip(factors, (kind.q, kind.r), strict=True)
        )
        return vbs.smooth(kind.model(run, Q=Q, R=R), run.y)

    known = jax.jit(lambda run, **changes: vbs.smooth(kind.model(run, **changes), run.y))
    learned, rows = jax.jit(learned), []
    for seed in seeds:
        run = simulate(kind, seed)
        least = rms_error(kind, run, known(run, guess=run.x).mean)
        start = cost(kind, run, extended_smoother(kind, run))
        rows.append(
            [
                (
                    post.status,
                    rms_error(kind, run, post.mean) / least,
                    cost(kind, run, post.mean) / start,
                )
                for post in (known(run), learned(run, np.array(WRONG_BY[seed % 4], float)))
            ]
        )
    return [Scores(*columns) for columns in np.transpose(rows, (1, 2, 0))]
