"""Trains the two networks of the learned update on simulated series. `make weights` runs it.

`Network` sets the noise for `auto`, and `Cell` for the live `Filter(n)`. Both are defined in
`jaxvbs/_models/learned`, where their weights are written. This folder is not part of the package.
docs/training.md says what the networks do and what they are trained on.

The training, from the command down:

    __main__      the command, which trains each network in a process of its own
    courses       the stages of each network's training: their losses, data, lengths and rates
    descent       gradient descent through one such stage, with checkpoints
    smoother      the loss of `Network`
    live          the loss of `Cell`
    scores        the scoring rules that both losses are sums of
    examples      a batch of simulated tracks, in the form that the losses read

The simulator, in NumPy:

    simulator     draws times and gaps, and combines a signal with errors into a track
    signals       the kinds of true signal
    errors        the kinds of measurement error
    borders       the hard cases, in which signal and error look alike
    draws         the random processes that all these are built from

A *column* is one series of measurements. A *track* is one to three columns that share their times,
such as the axes of a position. A *batch* is the tracks of one step of the descent.
"""
