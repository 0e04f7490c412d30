"""Recorded NumPy code gives the same in onnxruntime and in C as in NumPy."""

import ctypes
import subprocess

import numpy as np
import onnxruntime
import pytest

from sklrom.export._graph._c_writer import CWriter
from sklrom.export._graph._onnx_writer import onnx_model
from sklrom.export._graph._symbol import placeholder
from sklrom.interpolation._export._formula import rows_of, tabulate

ROWS = np.random.default_rng(0).uniform(0.1, 1, (7, 3))
TABLE = np.random.default_rng(1).random((3, 4))


def assigned(x):
    x = x.copy()
    x[:, [2, 0]] = np.expm1(x[:, :2])
    return x


def solved(x):
    return np.linalg.solve(x[:, :, None] * x[:, None] + np.eye(3), x[:, :, None])[:, :, 0]


FORMULAS = {
    "arithmetic": lambda x: np.sin(-x) / np.sqrt(x) ** 3 + np.log(x) * np.floor(4 * x) - np.abs(x),
    "logic": lambda x: np.where(((x > 0.3) & ~(x >= 0.8)).any(axis=1)[:, None] | (x < 0.2), x, -1),
    "reductions": lambda x: np.stack(
        [x.sum(1), x.prod(1), x.min(1), x.max(1), x.argmin(1)], axis=1
    ),
    "products": lambda x: (x[:, None] @ (x[:, :, None] * TABLE))[:, 0] + (x @ TABLE[:, 0])[:, None],
    "search": lambda x: rows_of(TABLE, np.searchsorted(np.array([0.3, 0.6]), x))[..., ::-2],
    "assignment": assigned,
    "solve": solved,
    "table": lambda x: tabulate(lambda at: np.abs(at - 0.4) ** 1.5, np.array([0.0, 1]))(x[:, :1]),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_onnx(name):
    model = onnx_model(X := placeholder(ROWS[:1]), FORMULAS[name](X))
    found = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"X": ROWS})[0]
    np.testing.assert_allclose(found, FORMULAS[name](ROWS), rtol=1e-12)


def test_c(tmp_path):
    writer = CWriter()
    for name, formula in FORMULAS.items():
        writer.function(f"do_{name}", formula, x=3)
    source = "#include <math.h>\n#include <string.h>\n" + writer.source.replace(
        "static void", "void"
    )
    (tmp_path / "f.c").write_text(source)
    subprocess.run(["cc", "-shared", "-fPIC", "f.c", "-lm", "-o", "f.so"], cwd=tmp_path, check=True)
    library, work = ctypes.CDLL(str(tmp_path / "f.so")), np.empty(writer.work_size)
    for name, formula in FORMULAS.items():
        found = np.empty((expected := formula(ROWS)).shape)
        for row, result in zip(ROWS, found, strict=True):
            library[f"do_{name}"](row.ctypes, result.ctypes, work.ctypes)
        np.testing.assert_allclose(found, expected, rtol=1e-12, err_msg=name)


def test_a_table_finds_a_kink_and_is_nan_outside():
    table = tabulate(lambda at: np.abs(at - 0.37) + np.sin(20 * at), np.linspace(0, 1, 5))
    at = np.linspace(0, 1, 1001)[:, None]
    np.testing.assert_allclose(table(at), np.abs(at - 0.37) + np.sin(20 * at), atol=1e-8)
    assert np.isnan(table(np.array([[-0.01], [1.01]]))).all()


@pytest.mark.parametrize("formula", [lambda x: x if x.sum(1) else -x, lambda x: x[0], np.asarray])
def test_code_that_cannot_be_recorded_is_refused(formula):
    with pytest.raises(TypeError, match="A formula"):
        formula(placeholder(ROWS[:1]))
