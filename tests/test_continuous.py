"""Models in continuous time, against SciPy's matrix exponential and its integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from cases import assert_close
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxvbs as vbs

STIFF = np.array([[-1.0, 2, 0], [0, -30, 40], [0.5, 0, -1e4]])
SPRING = np.array([[0.0, 1], [-1, -0.4]])
RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.exponential(0.7, 30))
U, Y = RNG.normal(size=(29, 1)), RNG.normal(size=(30, 2))
Y[4], Y[9, 0] = np.nan, np.nan
PARTS = {"C": np.eye(2), "m0": np.ones(2), "P0": np.eye(2), "R": 0.2 * np.eye(2)}
Q, B = np.array([[0.3, 0.2], [0.2, 1.0]]), np.array([[0.0], [2]])


def discretised(F, intensity, dt, push=None):
    """A, Q and b. The covariance obeys a linear equation too, so it is one more exponential."""

    def integral(M, v):
        return expm(np.block([[M, v[:, None]], [np.zeros(len(M) + 1)]]) * dt)[:-1, -1]

    identity = np.eye(len(F))
    cov = integral(np.kron(F, identity) + np.kron(identity, F), intensity.ravel())
    b = np.zeros(len(F)) if push is None else integral(F, push)
    return expm(F * dt), cov.reshape(F.shape), b


def by_a_dense_solve(y, times, u, Q=Q):
    steps = zip(np.diff(times), u, strict=True)
    A, cov, b = map(
        np.array, zip(*(discretised(SPRING, Q, dt, B @ u) for dt, u in steps), strict=True)
    )
    mean, joint, log_likelihood = oracles.dense(y, A=A, Q=cov, b=b, **PARTS)
    return mean, oracles.marginals(joint), log_likelihood


def spring(F=SPRING, Q=Q, **options):
    return vbs.continuous(F=F, Q=Q, **{"times": TIMES, "B": B, "inputs": U} | PARTS | options)


@pytest.mark.parametrize("F", [STIFF, np.eye(3, k=1)], ids=["stiff", "integrators"])
def test_the_discretisation_against_scipy(F):
    L, steps = np.array([[0.0, 0], [1, 0], [0.5, 3]]), np.geomspace(1e-10, 1e4, 15)
    times = np.append(0, np.cumsum(steps))
    model = vbs.continuous(
        F=F,
        L=L,
        Q=vbs.Drifting(Q),
        C=np.eye(3),
        R=np.eye(3),
        diffuse=True,
        times=times,
        inputs=np.ones((15, 3)),
    )
    found = jax.jit(lambda model: model._discrete())(model)
    covs = jax.vmap(lambda G: G.covariance(Q))(found.G)
    for dt, *own in zip(np.diff(times), found.A, covs, found.b, strict=True):
        A, cov, b = discretised(F, L @ Q @ L.T, dt, np.ones(3))
        np.testing.assert_allclose(own[0], A, rtol=1e-8, atol=1e-12)
        unit = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        assert_close(own[1] / unit, cov / unit, 1e-8)
        np.testing.assert_allclose(own[2], b, rtol=1e-8)


def test_states_and_queries_against_a_dense_solve():
    model = spring()
    post, new = vbs.smooth(model, Y), np.array([TIMES[6] + 0.01, TIMES[-1] + 0.5, TIMES[-1] + 3])
    mean, cov, log_likelihood = by_a_dense_solve(Y, TIMES, U)
    assert_close(post.mean, mean)
    assert_close(post.cov, cov)
    assert_close(post.log_likelihood, log_likelihood)
    assert_close(vbs.log_evidence(model, Y), log_likelihood)

    times, y = np.sort(np.append(TIMES, new)), np.insert(Y, [7, 30, 30], np.nan, axis=0)
    mean, cov, _ = by_a_dense_solve(y, times, np.insert(U, [7, 29, 29], [U[6], [1], [2]], axis=0))
    between = vbs.interpolate(model, Y, post, new[:1])
    future = vbs.forecast(model, post, 2, times=new[1:], inputs=[1, 2])
    assert_close(between.mean, mean[7:8])
    assert_close(between.cov, cov[7:8])
    assert_close(future.y.mean, mean[-2:])
    assert_close(future.y.cov, cov[-2:] + PARTS["R"])

    live = vbs.Filter(model)
    state = live.init()
    for k, time in enumerate(TIMES):
        state, estimate = live.step(state, Y[k], time=time, A_inputs=U[k - 1])
    assert_close(estimate.mean, post.mean[-1], 1e-7)


@pytest.mark.slow
def test_a_learned_intensity_against_maximum_likelihood():
    def cov(p):
        root = np.array([[p[0], 0], p[1:]])
        return root @ root.T

    _, y = vbs.simulate(spring(Q=5 * Q), 30, jax.random.key(1))
    best = minimize(lambda p: -by_a_dense_solve(np.array(y), TIMES, U, cov(p))[2], [1, 0, 1])
    post = vbs.smooth(spring(Q=vbs.PointEstimate(Q)), y, tol=1e-9)
    assert post.converged
    assert_close(post.Q.mean[0], cov(best.x), 1e-4)


def test_the_sweeps_do_not_discretise():
    def loops(jaxpr, inside=()):
        for equation in jaxpr.eqns:
            own = (*inside, (equation.primitive.name, equation.params.get("length")))
            yield own
            for value in jax.tree.leaves(list(equation.params.values())):
                if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
                    yield from loops(inner, own)

    program = jax.make_jaxpr(vbs.smooth)(spring(Q=vbs.Drifting(Q)), Y)
    (doubling,) = (path for path in loops(program.jaxpr) if path[-1] == ("scan", 64))
    assert [length for name, length in doubling if name in ("scan", "while")] == [29, 64]


@pytest.mark.slow
def test_gradients_against_finite_differences():
    @jax.jit
    def loss(p):
        noise, times = vbs.Drifting(Q * p[1], 0.9, structure="diagonal"), TIMES * p[2]
        model = spring(SPRING * p[0], noise, times=times, inputs=U * p[3], L=np.eye(2) + p[4])
        post = vbs.smooth(model, Y, tol=1e-11)
        return jnp.sum(post.mean**2) + post.Q.mean.sum()

    p, direction = np.array([1.0, 1, 1, 1, 0.1]), RNG.normal(size=5)
    expected = oracles.central_difference(lambda h: loss(p + h * direction), 1e-4)
    assert_close(jax.grad(loss)(p) @ direction, expected, 1e-6)


@pytest.mark.slow
def test_a_linear_function_against_the_matrix():
    model = spring(lambda x, u: SPRING @ x + B @ u, B=None)
    post, (mean, cov, _) = vbs.smooth(model, Y), by_a_dense_solve(Y, TIMES, U)
    assert post.converged
    assert_close(post.mean, mean, 1e-6)
    assert_close(post.cov, cov, 1e-6)


@pytest.mark.slow
def test_a_pendulum_against_an_integrator_and_finite_differences():
    def rate(x, gravity=9.0):
        return jnp.array([x[1], -gravity * jnp.sin(x[0])])

    times = np.append(TIMES[:-1] / 4, 30)  # the last step is some ten swings
    path = solve_ivp(
        lambda _, x: rate(x), times[[0, -1]], [2, 0], "DOP853", times, rtol=1e-11, atol=1e-12
    ).y.T
    y = np.where(times[:, None] < 30, path, np.nan)

    @jax.jit
    def smoothed(gravity):
        own = {"m0": path[0], "P0": 1e-4 * np.eye(2), "R": 1e-4 * np.eye(2), "C": np.eye(2)}
        model = vbs.continuous(F=lambda x: rate(x, gravity), L=B, Q=1e-4, times=times, **own)
        return vbs.smooth(model, y, tol=1e-8).mean

    assert_close(smoothed(9.0), path, 1e-5)
    expected = oracles.central_difference(lambda h: smoothed(9 + h)[:-1].sum(), 1e-2)
    assert_close(jax.grad(lambda g: smoothed(g)[:-1].sum())(9.0), expected, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"F": np.ones((2, 3))}, "F must be square"),
        ({"L": np.ones((3, 2))}, r"L must have shape \(2, 2\).*F has 2 states"),
        ({"B": np.ones((2, 2))}, "B must have shape"),
        ({"inputs": None}, "B is the gain of the inputs"),
        ({"inputs": U[:5]}, "inputs has a time axis of length 5"),
        ({"times": TIMES[::-1]}, "must not decrease"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        spring(**options)
