"""Pure JAX: the model, the Kalman scans, the noise models, and the sweep with its fixed point.

It touches no disk and no global, and knows no ready model. Start at `smoother/sweep.py`.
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
from .smoother.posterior import Posterior, States, Status
from .smoother.predictive import Forecast
from .smoother.problem import cast
from .time_loop import SEQUENTIAL, TimeLoop
