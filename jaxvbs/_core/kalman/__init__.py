"""Gaussian inference for given noise covariances, as scans over time.

Everything here works on the linear system

    x[k+1] = A x[k] + b + G w[k],    w[k] ~ N(0, Q),
    y[k]   = C x[k] + v[k],          v[k] ~ N(0, R),    x[0] ~ N(m0, P0),

in which any matrix may change from step to step. Nothing here learns Q or R.

What a sweep runs. Read these first, in this order:

    system        The model with its data, and its loops over the steps.
    filter        The Kalman filter, which gives each step's innovation.
    disturbances  The backward pass, which gives the smoothed noises w and v.

What is computed after the last sweep:

    states        The smoothed states, their lag-one covariances, and samples of the path.
    moments       The filtered and the predicted states.
    likelihood    The log-likelihood, and the standardised innovations.
    sensitivity   The innovations' derivatives in the noises' sizes, for the Fisher information.
    gradients     The gradients of the log-likelihood and of the smoothed states, in closed form.

What those passes build on:

    spans         Conditioning a transition on later measurements, and joining stretches of steps.
    diffuse       States whose prior is flat.
    diffusion     Process noise that no gain G describes, such as that of continuous time.
    collapse      Many independent sensors, reduced to one measurement for each state.

How a nonlinear model becomes a linear system:

    nonlinear     The model's functions, and the system that is linearised along a path.
    linearise     The tangent of one function, or its regression over a Gaussian.
    line_search   How far the path moves in a Gauss-Newton step.
    turns         Angles that wrap, in the states and in the measurements.
"""
