"""Independent answers in plain NumPy, which share no code with the library."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def over_time(value, count, rank=2):
    value = np.asarray(value, float)
    return np.broadcast_to(value, (count, *value.shape[-rank:]))


def dense(y, *, A, C, m0, P0, Q, R, b=None, d=None, G=None):
    """Condition the joint Gaussian of all states on y: means, joint covariance, log-likelihood."""
    (T, ny), nx = y.shape, len(m0)
    A, G = over_time(A, T - 1), over_time(np.eye(nx) if G is None else G, T - 1)
    b = over_time(np.zeros(nx) if b is None else b, T - 1, rank=1)
    d = over_time(np.zeros(ny) if d is None else d, T, rank=1)
    dynamics = np.eye(T * nx)
    for k in range(T - 1):
        dynamics[(k + 1) * nx : (k + 2) * nx, k * nx : (k + 1) * nx] = -A[k]
    response = np.linalg.inv(dynamics)
    mean = response @ np.concatenate([m0, *b])
    cov = response @ block_diag(P0, *(G @ over_time(Q, T - 1) @ G.mT)) @ response.T
    seen = ~np.isnan(y.ravel())
    H = block_diag(*over_time(C, T))[seen]
    S = H @ cov @ H.T + block_diag(*over_time(R, T))[np.ix_(seen, seen)]
    error, gain = (y - d).ravel()[seen] - H @ mean, np.linalg.solve(S, H @ cov).T
    joint = (cov - gain @ H @ cov).reshape(T, nx, T, nx).transpose(0, 2, 1, 3)
    return (mean + gain @ error).reshape(T, nx), joint, multivariate_normal(cov=S).logpdf(error)


def marginals(joint):
    return np.einsum("kkij->kij", joint)


def second_moments(y, *, A, C, **rest):
    """E[w wᵀ] and E[v vᵀ] for complete data, by the paper's formulas."""
    m, joint, _ = dense(y, A=A, C=C, **rest)
    A, C, P = over_time(A, len(y) - 1), over_time(C, len(y)), marginals(joint)
    cross = marginals(joint[1:, :-1])
    w, v = m[1:, :, None] - A @ m[:-1, :, None], y[..., None] - C @ m[..., None]
    S = P[1:] + A @ P[:-1] @ A.mT - cross @ A.mT - A @ cross.mT + w @ w.mT
    return m, P, S, C @ P @ C.mT + v @ v.mT


def table_one(y, *, Q, R, discounts, sweeps, **system):
    """Table I of the paper, with its dof prediction corrected."""

    def update(S, prior, discount):
        least = 2 * len(prior) + 2
        V, dof, scales, dofs = prior, least + 1.0, [], []
        for moment in S:
            scales.append(V + moment)
            dofs.append(dof + 1)
            V, dof = discount * scales[-1], discount * dofs[-1] + (1 - discount) * least
        for k in reversed(range(len(S) - 1)):
            dofs[k] = (1 - discount) * dofs[k] + discount * dofs[k + 1]
            inverses = np.linalg.inv(scales[k : k + 2])
            scales[k] = np.linalg.inv((1 - discount) * inverses[0] + discount * inverses[1])
        return np.array(scales), np.array(dofs)

    beliefs = [(prior, np.array(2 * len(prior) + 3.0)) for prior in (Q, R)]
    for _ in range(sweeps):
        used = [V / (dof[..., None, None] - V.shape[-1] - 1) for V, dof in beliefs]
        m, P, *moments = second_moments(y, Q=used[0], R=used[1], **system)
        beliefs = list(map(update, moments, (Q, R), discounts))
    return m, P, *beliefs


def statsmodels_smoother(y, *, A, C, m0, P0, Q, R):
    smoother = KalmanSmoother(y.shape[1], len(m0), tolerance=0)
    smoother.bind(np.ascontiguousarray(y))
    smoother["transition"], smoother["design"], smoother["selection"] = A, C, np.eye(len(m0))
    smoother["state_cov"], smoother["obs_cov"] = Q, R
    smoother.initialize_known(m0, P0)
    return smoother.smooth()


def central_difference(f, step=1e-5):
    """The derivative at zero of a function of one number, to fourth order."""
    return (8 * (f(step) - f(-step)) - (f(2 * step) - f(-2 * step))) / (12 * step)
