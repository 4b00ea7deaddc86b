"""The library's classes and functions that a saved file may hold.

A file names each by the text that it has here, so that text must never change. A file also names
the fields of each class. So a change to those needs a new version of the format, a way to read the
older files, and a folder of examples in tests/data.
"""

from .._core import (
    BetaBartlett,
    Clock,
    Drifting,
    Forecast,
    Known,
    LastingError,
    Model,
    NoisePosterior,
    Posterior,
    States,
    Structure,
    StudentT,
    Volatility,
)
from .._core.kalman.linearise import Point
from .._core.kalman.nonlinear import Sides
from .._core.noise.blocks import Blocks
from .._core.noise.point_estimate import PointEstimate
from .._core.noise.posterior import LogSize
from .._core.smoother.diagnosis import Symptoms
from .._core.smoother.posterior import LastingPosterior, StateMoments
from .._core.smoother.predictive import Predictive, Share
from .._models.auto import AutoModel
from .._models.continuous import ContinuousModel
from .._models.dynamics import turn
from .._models.kinematic import KinematicModel
from .._models.learned.network import NetworkReport
from .._models.learned.sweeps import Findings
from .._models.learned.system import Noise
from .._models.sensors import RangeBearing, Ranges
from .._models.structural.model import StructuralModel
from .._models.tracking import TrackingModel

TYPES: dict[str, type] = {
    "model": Model,
    "auto model": AutoModel,
    "continuous model": ContinuousModel,
    "kinematic model": KinematicModel,
    "structural model": StructuralModel,
    "tracking model": TrackingModel,
    "clock": Clock,
    "Gauss-Markov error": LastingError,
    "ranges": Ranges,
    "range and bearing": RangeBearing,
    "Beta-Bartlett": BetaBartlett,
    "blocks": Blocks,
    "drifting": Drifting,
    "known": Known,
    "point estimate": PointEstimate,
    "Student-t": StudentT,
    "volatility": Volatility,
    "structure": Structure,
    "posterior": Posterior,
    "states": States,
    "state moments": StateMoments,
    "noise posterior": NoisePosterior,
    "log size": LogSize,
    "Gauss-Markov posterior": LastingPosterior,
    "forecast": Forecast,
    "predictive": Predictive,
    "share": Share,
    "symptoms": Symptoms,
    "sides": Sides,
    "point": Point,
    "learned findings": Findings,
    "learned noise": Noise,
    "learned report": NetworkReport,
}
"""Each is a named tuple or an Equinox module. `load` builds no other class."""

ADDED_IN_VERSION_2: dict[type, tuple[str, ...]] = {
    Clock: ("dated",),
    Drifting: ("within", "_factors"),
    Posterior: ("_symptoms",),
    Known: ("structure",),
    StudentT: ("_gaussian",),
    NoisePosterior: ("size_ratio", "on_bound", "drift", "jumps", "jump_probability", "_log_size"),
}
"""The fields that a file of version 1 lacks. `load` sets them to None."""

FUNCTIONS = {"coordinated turn": turn}
"""The functions that a ready model may hold, which the user need not give again."""
