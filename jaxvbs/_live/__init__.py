"""Filtering measurements as they arrive. `docs/live.md` describes it for users.

`filter.py` has the public `Filter`, which checks each row, keeps the time (`timing.py`), and
returns an `Estimate` (`estimate.py`). It leaves the estimation to one of two methods:

- `model_filter.py` runs a user's model. Its Kalman step is in `tracker.py`, which learns the sizes
  of the noises (`noises.py`): those of `Drifting` by `prediction_error.py` and `many_sensors.py`,
  and those of `Volatility` by `bank.py` and `grid.py`.
- `learned.py` needs no model, as a trained network sets its noise.

With a lag, both smooth over their last steps by `window.py`.

Users store the filter's state, which is the leaves of some named tuples, raveled into one array. So
the order and the shapes of their fields are a file format. Each of those classes says so.
"""
