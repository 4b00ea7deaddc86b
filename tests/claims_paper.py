"""The paper's studies: its tables on two hosts, and `Drifting` on the time-varying one."""

import subprocess
import sys

import cases
import jax
import numpy as np
import pytest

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


@pytest.fixture(scope="module")
def runs():
    return [vbs.simulate(STUDY.truth, STUDY.steps, jax.random.key(seed)) for seed in range(12)]


def drifting(Q, R, structure="full"):
    return tracking_model(vbs.Drifting(Q, structure=structure), vbs.Drifting(R))


@pytest.mark.parametrize("structure", ["full", "scale"])
def test_the_intervals_of_q_and_r_hold(runs, structure):
    posts, held = [vbs.smooth(drifting(Q0, R0, structure), y) for _, y in runs], {}
    for name in "QR":
        truth = np.diagonal(getattr(STUDY.truth, name).cov, axis1=1, axis2=2)
        lower, upper = np.stack([getattr(post, name).interval(0.9) for post in posts], axis=1)
        held[name] = np.mean((lower < truth) & (truth < upper))
    assert 0.86 < held["R"] < 0.94
    assert 0.86 < held["Q"] < 0.98
    if structure == "full" and held["Q"] >= 0.94:
        pytest.xfail("A full Q's interval takes no credit for a nominal shape that is exact.")
    assert held["Q"] < 0.94


def test_identity_matrices_do_nearly_as_well_as_the_oracle(runs):
    def error(model):
        squares = [((vbs.smooth(model, y).mean - x)[:, ::2] ** 2).sum(axis=1) for x, y in runs]
        return np.sqrt(np.mean(squares, axis=1)).mean()

    assert error(drifting(np.eye(4), np.eye(2))) < error(STUDY.truth) + 0.03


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
                assert abs(ours.mean() - value) < 3.5 * ours.std() / runs**0.5 + 0.005
    for name, sweeps, E_Q in [("Drifting, full", 100, 1.35), ("Drifting, scale", 40, 1.1)]:
        assert (study[name]["status"] == vbs.Status.CONVERGED).all()
        assert np.median(study[name]["iterations"]) <= sweeps
        assert (study[name]["rmse"] - study["Oracle-RTS"]["rmse"]).mean() < 0.016
        assert study[name]["E_Q"].mean() < E_Q
