"""Noise models: how a sweep updates Q or R from the smoothed noise.

The smoother is given a covariance Σ for a noise w, and returns r and N at each step, such that

    E[w | y] = Σ r,    Cov(w | y) = Σ - Σ N Σ.

A noise model turns these into the Σ of the next sweep. Read `base.py` first, and then
`point_estimate.py`, which is the shortest model that learns. `docs/method.md` has the symbols.

The contract:

    base.py            `NoiseModel`, which says what a sweep asks of a noise model
    smoothed_noise.py  `SmoothedNoise`: r and N, as a noise model receives them
    posterior.py       `NoisePosterior`, the result that a user reads
    law.py             `NoiseLaw` and the priors, from which `log_evidence` computes p(y)

The elementary models:

    known.py           `Known`: nothing is learned
    point_estimate.py  `PointEstimate`: one constant covariance, by EM
    beta_bartlett.py   `BetaBartlett`: the discounted inverse Wishart of the paper
    drifting.py        `Drifting`: a locally weighted average, with a prior that does not fade
      window.py          its two-sided, discounted sums
      scoring.py         its preconditioner, for a full Q
    volatility/        `Volatility`: a log size that drifts and jumps

What they share:

    matrix.py          the base class of the models that are given a nominal matrix
    structure.py       the pattern of zeros in a covariance
    coordinates.py     the log-LDLᵀ coordinates in which the sweeps are extrapolated
    bounds.py          the argument `within`

The models that are built from others:

    composite.py       their base classes, and functions that reach the models inside
    blocks.py          `Blocks`: independent noises along the diagonal
    student_t.py       `StudentT`: heavy tails, by expectation propagation
      weights.py         the posterior of one step's Student-t weight
      sites.py           the Gaussian that stands in for that step's noise
    compact.py         restates the R of many sensors so that only its blocks are stored
"""
