"""`released_program.py` against what it printed and stored on the first release."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import released_program as program

DATA = Path(__file__).with_name("data")
THEN = json.loads((DATA / "released-results.json").read_text())


def test_its_results_hold():
    assert program.numbers() == pytest.approx(THEN["numbers"], rel=1e-8)
    assert program.shapes() == THEN["shapes"]
    assert program.names() == THEN["names"]
    assert program.flags().items() >= THEN["flags"].items()
    plt.close("all")


def test_its_study_opens_whole(tmp_path):
    store = shutil.copytree(DATA / "released-study", tmp_path / "study")
    assert program.study(store)["ready"]["rmse"].tolist() == THEN["scores"]
    with pytest.raises(UserWarning, match="earlier version of the ready models"):
        program.study(store, runs=4)
