"""The learned noise update, which `auto` and `Filter(n)` run. `training/` makes its weights.

It keeps the paper's sweep, and a small trained network takes the place of the conjugate update.
Start at `system.py`, which states one column's model, and then read `learn` in `sweeps.py`.
docs/training.md describes the networks and their training.

The smoother of `auto`:

    method        `LearnedUpdate`, through which `smooth` and the queries on a posterior come in
    one_shape     another way in, at one padded shape, for the command's stored programs
    posterior     the last pass, and the result in the user's units
    sweeps        the four sweeps, whose result is the `Findings`
    network       the network that sets the next noise, and reports Q, R and the outliers
    features      what the network sees of a column, and of each pass of the smoother
    survey        a start for the noise, from the likelihoods of a grid of constant models
    equivalents   the findings, restated for the priors and bounds of the other ready models

The live filter:

    causal        the recurrent cell that sets the noise of each step
    recent        what the cell keeps of a column's past, and the features that it takes from that

Both use:

    system        the state-space model of one column
    layers        what the networks are built from
    weights       reads and writes the archives in trained/

Nothing that a network sees has a unit. y counts in the column's *roughness*, a robust estimate of
its white noise, and time in its *period*, the typical time between two measurements.

The constants of the features and the networks are part of what was trained. To change one, train
again. A bare factor or offset on a feature brings it to the order of 1, and one on an output sets
where the untrained network starts. The weights are stored under the names of the networks' fields.
"""
