"""The programs of each release, against what they printed and stored on it."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import released_program as first
import second_released_program as second
import third_released_program as third

DATA = Path(__file__).with_name("data")
THEN = {
    first: json.loads((DATA / "released-results.json").read_text()),
    second: json.loads((DATA / "second-released-results.json").read_text()),
    third: json.loads((DATA / "third-released-results.json").read_text()),
}


@pytest.mark.parametrize("program", THEN, ids=["first", "second", "third"])
@pytest.mark.slow
def test_its_results_hold(program):
    assert program.numbers() == pytest.approx(THEN[program]["numbers"], rel=1e-8)
    assert program.shapes() == THEN[program]["shapes"]
    assert program.names() == THEN[program]["names"]
    assert program.flags().items() >= THEN[program]["flags"].items()
    plt.close("all")


def test_the_first_ones_study_opens_whole(tmp_path):
    store = shutil.copytree(DATA / "released-study", tmp_path / "study")
    assert first.study(store)["ready"]["rmse"].tolist() == THEN[first]["scores"]
    with pytest.raises(UserWarning, match="earlier version of the ready models"):
        first.study(store, runs=4)


def test_the_second_ones_study_opens_whole(tmp_path):
    store = shutil.copytree(DATA / "second-released-study", tmp_path / "study")
    assert second.study(store).scores[..., 0].tolist() == THEN[second]["scores"]


def test_the_third_ones_study_opens_whole(tmp_path):
    store = shutil.copytree(DATA / "third-released-study", tmp_path / "study")
    assert third.study(store).scores[..., 0].tolist() == THEN[third]["scores"]
