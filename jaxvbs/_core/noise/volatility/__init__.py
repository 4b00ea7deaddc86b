"""`Volatility`: a noise whose log size h drifts and jumps.

A block's covariance is its nominal one times exp(h). Start at `prior.py`, which states the law of
h, and then read `Volatility.update` in `model.py`. Each module imports only from those below it:

    model        the noise model: its parameters, its state, and what the sweep asks of it
    integral     its term in the evidence p(y), with h and the two rates integrated out
    path         the posterior of h, from the chain and the walk, and the next values of the rates
    chain        the jumps of h, by a hidden Markov chain on a grid of sizes
    walk         the drift of h between the jumps, by a Gaussian random walk with no grid
    messages     the forward and backward passes that the chain and the walk share
    likelihood   what one pass of the smoother says about each step's h
    schedule     the steps at which each block is measured, and the times between them
    prior        the law of h: its rates, draws from it, and its moments ahead

docs/volatility.md describes the model, and docs/method.md has the symbols that are used here.
"""
