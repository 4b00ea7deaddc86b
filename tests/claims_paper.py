"""The paper's studies: its tables on two hosts, and `Drifting` on the time-varying one."""

import subprocess
import sys

import cases
import jax
import numpy as np
import pytest
from sampling import STANDARD_ERRORS, assert_mean, assert_share
from scipy.linalg import expm, sqrtm

import jaxvbs as vbs
from jaxvbs._studies.paper import (
    Q0,
    R0,
    beyond_the_paper,
    fixed_noise,
    tracking_model,
    varying_noise,
)

pytestmark = pytest.mark.usefixtures("optimised")
STUDY = varying_noise()
PAPERS_RUNS = 5000


@pytest.fixture(scope="module")
def runs():
    return [vbs.simulate(STUDY.truth, STUDY.steps, jax.random.key(seed)) for seed in range(40)]


def drifting(Q, R, structure="full"):
    return tracking_model(vbs.Drifting(Q, structure=structure), vbs.Drifting(R))


def coverages(posts, name):
    """In each run, of the variances of Q or R."""
    truth = np.diagonal(getattr(STUDY.truth, name).cov, axis1=1, axis2=2)
    return [cases.covered(getattr(post, name), truth).mean() for post in posts]


@pytest.mark.parametrize(("structure", "of_Q"), [("full", 0.97), ("scale", 0.925)])
def test_the_intervals_of_q_and_r_given_the_exact_shape(runs, structure, of_Q):
    """A full Q's intervals allow for a wrong shape, so they are too wide where it is exact."""
    posts = [vbs.smooth(drifting(Q0, R0, structure), y) for _, y in runs]
    assert_share("coverage of Q", coverages(posts, "Q"), 0.9, of_Q)
    assert_share("coverage of R", coverages(posts, "R"), 0.9, 0.93)


def test_the_intervals_of_a_full_q_given_a_shape_as_wrong_as_its_prior_says(runs):
    """They are then too narrow, as docs/accuracy.md says."""
    rng, root = np.random.default_rng(0), sqrtm(Q0)
    strength = float(vbs.Drifting(Q0).strength)

    def nominal():
        Z = rng.normal(size=Q0.shape)
        return root @ expm((Z + Z.T) / np.sqrt(2 * strength)) @ root

    posts = [vbs.smooth(drifting(nominal(), R0), y) for _, y in runs]
    assert_share("coverage of Q", coverages(posts, "Q"), 0.81, 0.9)


def test_identity_matrices_do_nearly_as_well_as_the_oracle(runs):
    def errors(model):
        squares = [((vbs.smooth(model, y).mean - x)[:, ::2] ** 2).sum(axis=1) for x, y in runs]
        return np.sqrt(np.mean(squares, axis=1))

    excess = errors(drifting(np.eye(4), np.eye(2))) - errors(STUDY.truth)
    assert_mean("RMSE above the oracle's", excess, most=0.0186)


def test_the_command_on_two_hosts_against_the_papers_tables(tmp_path):
    runs = 16
    command = f"-m jaxvbs reproduce --runs {runs} --output {tmp_path} --store {tmp_path}"
    command += f" --coordinator {cases.free_address()} --hosts 2 --host-index"
    hosts = [
        subprocess.Popen([sys.executable, *command.split(), i], stdout=subprocess.PIPE, text=True)
        for i in "01"
    ]
    try:
        printed, other = (host.communicate(timeout=900)[0] for host in hosts)
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0]
    assert other
    assert printed.startswith(other)
    assert len(list(tmp_path.glob("*.png"))) == 2
    scenarios = fixed_noise(), varying_noise(), beyond_the_paper()
    for folder, scenario in zip(("fixed", "varying", "beyond"), scenarios, strict=True):
        study = scenario.run(runs, store=tmp_path / folder)
        assert scenario.table(study) in printed
        for name, published in scenario.published.items():
            for measure, value in zip(("rmse", "E_R", "E_Q"), published, strict=False):
                ours = study[name][measure]
                # The paper's figure has a sampling error too, and is rounded.
                margin = STANDARD_ERRORS * ours.std() / np.sqrt(PAPERS_RUNS) + 0.0005
                assert_mean(f"{folder}, {name}, {measure}", ours, value - margin, value + margin)
    for name, sweeps, excess, E_Q in [
        ("Drifting, full", 31, 0.0122, 1.302),
        ("Drifting, scale", 24, 0.0086, 0.995),
    ]:
        scores = study[name]
        assert (scores["status"] == vbs.Status.CONVERGED).all()
        assert_mean(f"{name}, sweeps", scores["iterations"], most=sweeps + 0.5)
        assert_mean(f"{name}, excess", scores["rmse"] - study["Oracle-RTS"]["rmse"], most=excess)
        assert_mean(f"{name}, E_Q", scores["E_Q"], most=E_Q)
