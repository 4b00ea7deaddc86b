"""The summary and the report point to the track that needs a look."""

import re
from pathlib import Path

import herds
import numpy as np
import pandas as pd
import pytest

from jaxvbs._io.tables import job
from jaxvbs._io.tables.concerns import Peers
from jaxvbs._io.tables.digest import Digest, Figures


def herd(count, **faults):
    """With an accuracy, for the program that the other herds compile."""
    return herds.herd(count, **faults).assign(hdop=1.0)


def looks(capsys):
    return re.findall(r"^Look at   (.*)", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("random", r"its noise is 2\d km, where \d\d m is usual"),
        ("outliers", "1[789]% of its measurements are outliers"),
        ("zeros", "30% of its values are missing"),
        ("silent", "40% of its time lies in gaps"),
        ("noisy at the end", r"its noise reaches \S+ km"),
        ("dropped", r"it covers \S+ m an hour, where \d\d m an hour is usual"),
    ],
)
@pytest.mark.slow
def test_the_one_faulty_animal_is_named(command, capsys, fault, words):
    command(herd(5, a3=fault), "--by", "id")
    (line,) = looks(capsys)
    assert re.match(f"a3: .*{words}", line)


def test_healthy_animals_are_not_named(command, capsys):
    command(herd(6), "--by", "id")
    assert not looks(capsys)


def test_it_is_on_top_of_the_page_and_drawn_though_few_are(command, monkeypatch):
    monkeypatch.setattr(job, "KEPT", 3)
    command(herd(6, a5="random"), "--by", "id", "--report", "out.html")
    page = Path("out.html").read_text("utf-8")
    assert re.search("<dd[^>]*>(.*?)</dd>", page)[1].startswith("a5: its noise is")
    assert re.findall(r'<button data-track="\d">(\w+)', page) == ["a5", "a0", "a1"]
    assert page.count(">Fine.</td>") == 5


def standing_out(noises):
    """Of tracks that differ only in their noise."""
    blank = Digest(*[None] * len(Digest._fields))._replace(
        rows=100, measured_rows=100, span=(0, 99), outlier_rows=[], missing=0, gaps=[]
    )
    digests = [
        blank._replace(track=i, columns={0: Figures("x", noise, noise, noise, 0, noise, np.nan)})
        for i, noise in enumerate(noises)
    ]
    peers = Peers(digests)
    return [one.track for one in digests if peers.oddities(one)]


def test_what_is_usual_is_learned_from_the_tracks():
    assert standing_out([20, 27_000]) == [1]
    assert standing_out([20, 900, 21, 800, 19, 700]) == [1, 3, 5]
    assert standing_out([20, 22, 0, 19]) == [2]  # a sensor that is stuck
    assert standing_out([20, 40, 25, 15]) == []
    assert standing_out(np.geomspace(1, 1000, 12)) == []
    assert standing_out([27_000]) == []


def test_outliers_are_a_share_of_the_rows_and_not_of_the_series(command, capsys):
    t = np.arange(1000)
    values = 20 * np.sin(t / 50)[:, None] + np.random.default_rng(0).uniform(-1, 1, (1000, 6))
    values[np.arange(50, 400, 50), [0, 0, 0, 2, 2, 4, 4]] += 50
    values[50, 2] += 50  # the row counts once
    names = [f"{part}_{axis}" for part in ("nose", "ear", "tail") for axis in "xy"]
    table = pd.DataFrame(values, columns=names).assign(t=t, sd=1.0)
    assert command(table, "--accuracy", "sd", "--columns", *names)["outlier"].sum() == 7
    assert "Outliers  7 (0.7% of the rows)" in capsys.readouterr().out
