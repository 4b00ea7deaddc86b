"""The library's types that a saved file may hold, each under a name that never changes."""

from typing import Any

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

TYPES: dict[str, Any] = {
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

ADDED_IN_VERSION_2 = {
    Clock: ("dated",),
    Drifting: ("within", "_factors"),
    Posterior: ("_symptoms",),
    Known: ("structure",),
    StudentT: ("_gaussian",),
    NoisePosterior: ("size_ratio", "on_bound", "drift", "jumps", "jump_probability", "_log_size"),
}
"""The fields that a file of version 1 lacks. They are None there."""

FUNCTIONS = {"coordinated turn": turn}
