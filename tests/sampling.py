"""Checks of a claimed figure against simulated runs, with bounds from their sampling error.

A claim states a figure or a range, as the docs do. It fails if the confidence interval from the
runs lies wholly outside that range. The runs must be independent, so average over the steps of each
run first. Every check prints what it measured, which `make claims` shows.

A promise about every single run has no sampling error, and takes a plain `assert`.
"""

import numpy as np
from scipy import stats

FALSE_ALARM = 0.001
"""How often a true claim fails on new seeds. The claims make some 200 comparisons in all."""

TAIL = 0.05
"""The share of the runs at each end whose values are clipped before their spread is measured."""

STANDARD_ERRORS = stats.norm.isf(FALSE_ALARM / 2)
"""The margin of a normal estimate whose standard error is known."""


def assert_mean(name, runs, least=-np.inf, most=np.inf):
    """Check the mean along the first axis, by Student's interval mean ± t s / √n.

    s is the standard deviation of the runs after clipping each `TAIL`, divided by the factor by
    which that clipping shrinks a normal sample. Unclipped, one wild run would widen the interval by
    more than it moves the mean, and so could never fail the check.
    """
    runs = np.asarray(runs, float)
    clipped = np.clip(runs, *np.quantile(runs, [TAIL, 1 - TAIL], axis=0))
    normal = stats.norm.ppf((np.arange(len(runs)) + 0.5) / len(runs))
    shrinkage = np.clip(normal, *np.quantile(normal, [TAIL, 1 - TAIL])).std() / normal.std()
    _check(name, runs, _t_interval(runs, clipped.std(axis=0, ddof=1) / shrinkage), least, most)


def assert_share(name, runs, least=0.0, most=1.0):
    """Check a probability, given for each run whether an event happened, or in what share of steps.

    Events get the exact binomial interval of Clopper and Pearson, and shares get Student's.
    """
    runs = np.asarray(runs)
    if runs.dtype != bool:
        _check(name, runs, _t_interval(runs, runs.std(axis=0, ddof=1)), least, most)
        return
    hits = runs.sum(axis=0)
    misses = len(runs) - hits
    lower = np.where(hits, stats.beta.ppf(FALSE_ALARM / 2, hits, misses + 1), 0)
    upper = np.where(misses, stats.beta.isf(FALSE_ALARM / 2, hits + 1, misses), 1)
    _check(name, runs, (lower, upper), least, most)


def _t_interval(runs, spread):
    margin = stats.t.isf(FALSE_ALARM / 2, len(runs) - 1) * spread / np.sqrt(len(runs))
    return runs.mean(axis=0) - margin, runs.mean(axis=0) + margin


def _check(name, runs, interval, least, most):
    lower, upper = interval
    mean, *ends = (
        np.array2string(np.ravel(x), precision=4) for x in (runs.mean(axis=0), *interval)
    )
    measured = f"{name}: {mean}, from {ends[0]} to {ends[1]}, in {len(runs)} runs"
    print(measured)
    holds = np.all(lower <= most) and np.all(upper >= least)
    assert holds, f"{measured}. The claim is {least} to {most}."
