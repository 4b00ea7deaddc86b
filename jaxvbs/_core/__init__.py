"""The mathematics, in pure JAX. It touches no disk and no global, and knows no ready model.

Start at `smoother/__init__.py`, which maps the way from a call to the Kalman step. Each part
imports only from those below it:

    marginal        the evidence p(y), with the noise integrated out
    smoother        the sweep, its repetition, and the posterior
    model           `Model`, its time axes, and the way from continuous to discrete time
    noise           the noise models, each of which is one way to update q(Q) or q(R)
    fixed_point     acceleration and implicit derivatives, which know nothing of noise
    domains         the values that a parameter may take
    checks          the rules on inputs
    kalman          the filter and the smoothers for given covariances, and linearisation
    algebra         one step's matrices
    time_loop       loops over time, in turn or in the blocks of `time_blocks`
    tracing         loops, derivative rules and deferred calls that hold under JAX's transformations

The names below are those that the other layers use most.
"""

from .model.clock import Clock
from .model.gauss_markov import Lasting, LastingError, as_lasting
from .model.measurements import as_measurements, warn_of_rounding, working_dtype
from .model.model import Model
from .noise.base import NoiseModel
from .noise.beta_bartlett import BetaBartlett
from .noise.drifting import Drifting
from .noise.known import Known
from .noise.posterior import NoisePosterior
from .noise.structure import Structure
from .noise.student_t import StudentT
from .noise.volatility.model import Volatility
from .smoother.method import Grid, Inputs, Method, Settings, as_stated, bind, follows_paper
from .smoother.model_parts import cast
from .smoother.posterior import Posterior, States, Status
from .smoother.predictive import Forecast
from .time_loop import SEQUENTIAL, TimeLoop
