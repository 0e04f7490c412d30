import re

import pytest
from sklearn import config_context
from sklearn.base import clone

from sklrom import (
    DenseAETransformer,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
)
from sklrom._core import progress

STAGES = ["checking the data", "pod", "dense", "hodmd and interp", "estimating the errors"]


@pytest.fixture
def rom():
    reducers = [("pod", PODTransformer(4)), ("dense", DenseAETransformer(2, max_epochs=3))]
    regressors = [("hodmd", HODMDRegressor()), ("interp", ParametricInterpolator(align="time"))]
    return ROMPipeline([*reducers, *regressors], verbose=True)


def test_every_stage_is_shown_in_order_and_only_if_asked(rom, runs, capsys):
    rom.fit(*runs).predict(runs[0])
    printed = capsys.readouterr().out
    assert re.findall(r"(.*): started", printed) == re.findall(r"(.*): done in", printed) == STAGES
    clone(rom).set_params(verbose=False).fit(*runs)
    assert capsys.readouterr() == ("", "")


def test_a_long_stage_says_how_far_it_has_come(rom, runs, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with config_context(working_memory=0.1):
        rom.fit(*runs)
    printed = capsys.readouterr().out
    for line in ("pod: a pass over", "dense: epoch 2 of 3", "interp: run 1 of", "aligning run 2"):
        assert line in printed
