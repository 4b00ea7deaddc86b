"""A batch whose covariances are the same for all series, so that they are computed once."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._fit.conclusion import conclude
from .._fit.drivers import run_count
from .._fit.posterior import Posterior
from .._fit.problem import bind
from .._model.model import Model
from .._noise.known import Known


def shares_covariances(model: Model, y: Any) -> bool:
    """Whether the noise is known, the model linear, and the gaps the same."""
    known = all(type(noise) is Known for noise in (model.Q, model.R))
    if not (known and model._is_linear) or model.lasting:
        return False
    missing = np.isnan(y := np.asarray(y))
    return bool((missing == missing[0]).all() and not np.isinf(y).any())


@jax.jit(static_argnums=3)
def smooth_together(
    model: Model, y: Float[Array, "series T ny"], tol: Array, iterations: int
) -> Posterior:
    """Only the values are mapped over, so `vmap` leaves all that depends on the rest as it is."""
    problem = bind(model, y[0])
    system = problem.system

    def one(y: Float[Array, "T ny"]) -> Posterior:
        values = bind(model, y).system.steps.y
        own = system._replace(steps=system.steps._replace(y=values))
        return conclude(run_count(problem._replace(system=own), iterations), tol)

    return jax.vmap(one)(y)
