"""Monte Carlo studies: simulate many runs, smooth each, score the estimates, and store the scores.

runner.py          `run_study`, which divides the runs among hosts and chunks. Start here.
setup.py           checks a study, and divides its work between the device and the host
program.py         the device's part, from a run's key to its scores
lifted.py          a user's function as a traced program, so that new numbers compile nothing
simulate.py        `simulate`, which draws a run from a model
measures.py        the built-in measures of an estimate
scores.py          `Study`, the result, with its comparisons and tables
store.py           finished runs on disk
fingerprints.py    what tells one study from another
hosts.py           what the hosts of a study tell each other
paper.py           the studies of Ardeshiri et al. (2015)
"""
