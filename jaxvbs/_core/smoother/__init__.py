"""Fitting a model to one series, by the variational smoother of Ardeshiri et al. (2015).

The posterior is approximated by a product q(x) q(Q) q(R). A *sweep* smooths the states under the
noises' effective covariances, and then updates q(Q) and q(R) from the smoothed noises. The sweeps
are repeated, and a last pass gives the states.

From `smooth` to the Kalman step:

    method.posterior_of
        Method.learn
            Method.bind                     a Model and its y become a `Problem`
            drivers.run_to_convergence      or `run_count`, for a fixed count of sweeps
                start.search_sizes          the first sweeps, which fit only the noises' sizes
                sweep.sweep                 the paper's Table I, repeated with acceleration
                    Problem.given           the linear system under the current q(Q) and q(R)
                    Problem.smoothed_noises
                        kalman.disturbances.smooth_disturbances
                            kalman.filter.advance           one step forwards
                            kalman.disturbances.retreat     one step backwards
                    NoiseModel.update       the next q(Q), and the next q(R)
        Method.conclude
            conclusion.conclude             the states, the noises' posteriors and the status

What the sweeps work on:

    state           `State`, which a sweep changes, and `Pair`, a value for each of Q and R
    problem         `Problem`: one series with its model
    assembly        how a `Problem` is built, from the pieces in `model_parts`
    timescale       the search for a Gauss-Markov error's timescale, before the sweeps
    scale           the units in which a nonlinear model's path is tested for convergence
    pooled          many series that share a noise, in the place of a `Problem`
    sweepable       what the drivers ask of either of those
    backend         where a faster evaluation of the sweeps is plugged in

After the last sweep:

    passes          the loops over time that `conclusion` runs
    information     how much y tells of each learned size, which sets the noises' intervals
    diagnostics     the tests of the residuals; `track_loss` has that for a lost track
    posterior       the result; `diagnosis` explains its status in words
    queries         states at new times, filtered moments, and samples of the path
    forecast        the steps after the last row; `predictive` has their distribution
"""
