"""The ready models: functions that build a `Model` from the data, or from a differential equation.

Start at the entry points. Each checks its arguments and returns a model of its own class:

    builders.py     auto; local_level, constant_velocity, damped_velocity, constant_acceleration
    tracking.py     ranges, range_bearing and coordinated_turn, with `TrackingModel`
    continuous.py   continuous, with `ContinuousModel`
    structural/     structural: a sum of a trend, seasons, an AR part and regressors

The classes, besides those:

    ready.py        `ReadyModel`, the base of them all, which keeps the times
    kinematic.py    `KinematicModel`, of local_level and the three models after it
    auto.py         `AutoModel`, a `KinematicModel` whose noise a trained network sets

How the noise of a `KinematicModel` is found:

    learned/            the learned update: a trained network in the place of the conjugate update
    bounded_method.py   the paper's sweeps, within bounds that come from the learned update
    bounds.py           the noise models that apply those bounds, and a stated accuracy

What the models are built from:

    dynamics.py     A and G of integrated white noise over a time step, and the coordinated turn
    sensors.py      range and bearing sensors, and a rough path from their measurements
    priors.py       m0, P0 and the nominal noise, all taken from y
    column.py       one column of y without its missing rows, and its roughness
"""
