"""Units for co-simulation, as FMPy and a host in C see them."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.signal import lfilter
from scipy.stats import qmc
from sklearn.decomposition import PCA

from sklrom import (
    ExtrapolationWarning,
    FieldScaler,
    HODMDRegressor,
    OperatorRegressor,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.export import to_fmu

STEP, TIMES = 0.1, 0.1 * np.arange(40)
PARAMETERS = ['k "stiff" */ <a> & b', "μ$\\n??/"]
INPUTS = ["100%s force %n #1", "x'); /* 力"]
MEAN = np.r_[np.full(9, 1 / 9), 0].reshape(2, 5)
OUTPUTS = {"tip[0].x": 3, "]]> mean": MEAN}
HEADERS = Path(fmpy.__file__).parent / "c-code"


def pendulum(parameters, inputs):
    """A forced pendulum, whose start depends on its parameters, seen in ten cells less one."""
    states, (stiffness, damping) = [(parameters[0] ** 2 / 8, 0.0)], parameters
    for force, gain in (inputs[1:] + inputs[:-1]) / 2:
        angle, speed = states[-1]
        pull = force * (1 + gain / 5) - stiffness * np.sin(angle) - damping * speed
        states.append((angle + STEP * speed, speed + STEP * pull))
    cells = np.r_[np.linspace(0, 1, 9), np.nan]
    return (3 + np.array(states) @ [np.sin(3 * cells), cells]).reshape(-1, 2, 5)


@pytest.fixture(scope="module")
def data():
    generator, points = np.random.default_rng(0), 1 + qmc.LatinHypercube(2, seed=0).random(10)
    inputs = np.sin(TIMES[:, None] * generator.uniform(1, 6, (10, 1, 2)) + generator.random(2))
    return stack_trajectories(TIMES, points, [*map(pendulum, points, inputs)], inputs)


def fit(data, *transformers, **options):
    steps = [(f"step{n}", step) for n, step in enumerate([*transformers, PODTransformer(2)])]
    return ROMPipeline([*steps, ("op", OperatorRegressor(2, refine=False, **options))]).fit(*data)


@pytest.fixture(scope="module")
def model(data):
    return fit(data, degree=2, n_delay=2)


@pytest.fixture(scope="module")
def unit(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("unit") / "2 pendulum's ü.fmu"
    to_fmu(model, path, OUTPUTS, parameter_names=PARAMETERS, input_names=INPUTS)
    return path


@pytest.fixture
def quick_compiler(monkeypatch, tmp_path_factory):
    """Optimising is most of the time of an export."""
    script = tmp_path_factory.mktemp("compiler") / "cc.sh"
    script.write_text('exec cc "$@" -O0\n')
    monkeypatch.setenv("CC", f'sh "{script}"')


def outputs_of(model, times, inputs, point=(1.4, 1.6), **options):
    y = np.nan_to_num(model.predict(make_queries(times, [point], [inputs]), **options))
    return np.column_stack([y[:, 0, 3], (y * MEAN).sum(axis=(1, 2))])


def signal(times, inputs, names=INPUTS):
    return np.rec.fromarrays([times, *np.transpose(inputs)], [(n, float) for n in ["time", *names]])


def simulate(path, times, inputs, **options):
    options = {"start_values": dict(zip(PARAMETERS, (1.4, 1.6), strict=True)), **options}
    result = fmpy.simulate_fmu(path, input=signal(times, inputs), **options)
    return result["time"], np.column_stack([result[name] for name in OUTPUTS])


def test_it_is_valid_and_keeps_the_names_as_text(unit):
    assert validate_fmu(str(unit)) == []
    description = fmpy.read_model_description(unit)
    kinds = 2 * ["parameter"] + 2 * ["input"] + 2 * ["output"]
    found = [(variable.name, variable.causality) for variable in description.modelVariables]
    assert found == list(zip([*PARAMETERS, *INPUTS, *OUTPUTS], kinds, strict=True))
    assert description.modelName == unit.stem
    assert set(fmpy.supported_platforms(str(unit))) == {"c-code", fmpy.platform}
    assert [file.name for file in unit.parent.iterdir()] == [unit.name]


@pytest.mark.parametrize("interval", [STEP, 3 * STEP, 0.037, 0.1234, 1.07, 4e-4])
def test_any_communication_step_gives_what_predict_gives_for_the_held_inputs(interval, unit, model):
    knots = np.linspace(0, 4, 401)
    inputs = 0.8 * np.column_stack([np.sin(3 * knots), np.cos(5 * knots)])
    stop = min(3.3, 600 * interval)
    times, found = simulate(unit, knots, inputs, output_interval=interval, stop_time=stop)
    given = np.column_stack([np.interp(times, knots, column) for column in inputs.T])
    for row in np.unique(np.linspace(1, len(times) - 1, 12).astype(int)):
        # The model sees the held inputs at its own steps, and the last ones go on.
        grid = np.union1d(STEP * np.arange(60), times[row].round(12) + 1e-13)
        grid = grid[np.r_[True, np.diff(grid) > 1e-9]]
        held = given[np.minimum(np.searchsorted(times, grid + 1e-9) - 1, row - 1)]
        expected = outputs_of(model, grid, held)[np.abs(grid - times[row]).argmin()]
        np.testing.assert_allclose(found[row], expected, rtol=0, atol=1e-7)


def test_inputs_with_slopes_give_what_predict_gives_for_their_samples(unit, model, tmp_path):
    inputs, found = np.random.default_rng(0).uniform(-0.8, 0.8, (len(TIMES), 2)), []
    instance = fmpy.instantiate_fmu(fmpy.extract(unit, tmp_path), fmpy.read_model_description(unit))
    instance.setupExperiment(startTime=0)
    instance.setReal([0, 1], [1.4, 1.6])
    instance.enterInitializationMode()
    instance.exitInitializationMode()
    for row in range(len(TIMES) - 1):
        instance.setReal([2, 3], inputs[row])
        instance.setRealInputDerivatives([2, 3], [1, 1], (inputs[row + 1] - inputs[row]) / STEP)
        instance.doStep(TIMES[row], STEP)
        found.append(instance.getReal([4, 5]))
    instance.freeInstance()
    np.testing.assert_allclose(found, outputs_of(model, TIMES, inputs)[1:], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sampled_system_is_simulated_without_delay(dtype, tmp_path, quick_compiler):
    """In float32 the model's step is rounded, and differs a little from the caller's."""
    inputs = np.random.default_rng(0).uniform(0, 2, (4, 40))
    outputs = lfilter([0, 0.5], [1, -0.5], inputs)
    X, y = stack_trajectories((TIMES + 7).astype(dtype), None, outputs[:3], inputs[:3])
    to_fmu(OperatorRegressor(1, degree=1, n_delay=1).fit(X, y), path := tmp_path / "lag.fmu")
    given = signal(TIMES, inputs[3][:, None], ["input_0"])
    result = fmpy.simulate_fmu(path, start_time=0, stop_time=3.9, output_interval=STEP, input=given)
    np.testing.assert_allclose(result["output_0"], outputs[3], atol=1e-6)


def test_a_host_in_c_calls_every_function_of_the_binary_and_the_source(unit, model, tmp_path):
    host = Path(__file__).with_name("host.c")
    declared = set(
        re.findall(r"Export \w+\s+(fmi2\w+);", (HEADERS / "fmi2Functions.h").read_text())
    )
    unused = {name for name in declared if f"{name}(" not in host.read_text()}
    assert len(declared - unused) == 34  # The other ten are for model exchange.
    folder, description = (
        Path(fmpy.extract(unit, tmp_path / "unit")),
        fmpy.read_model_description(unit),
    )
    (binary,) = (folder / "binaries" / fmpy.platform).iterdir()
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", f"-I{HEADERS}"]
    subprocess.run(["cc", *strict, "-c", folder / "sources/fmi.c"], cwd=tmp_path, check=True)
    grid = np.union1d(STEP * np.arange(50), times := 0.237 * np.arange(1, 11))
    point = 1.4, float(description.modelVariables[1].start)
    expected = outputs_of(model, grid, np.tile([0.5, -0.25], (len(grid), 1)), point)
    for library in (binary, "fmi.o"):
        subprocess.run(["cc", f"-I{HEADERS}", host, library, "-lm"], cwd=tmp_path, check=True)
        printed = subprocess.check_output([tmp_path / "a.out", description.guid, "0.237"])
        found = np.array(printed.split(), float)
        np.testing.assert_allclose(found, expected[np.isin(grid, times), 0], rtol=0, atol=1e-7)


def test_a_value_outside_its_range_is_logged_once_and_divergence_is_an_error(unit, capsys):
    simulate(unit, [0, 9], [[1.3, 0]] * 2, stop_time=0.5)
    (line,) = capsys.readouterr().out.splitlines()
    assert "100%s force %n ##1 is 1.3, outside the trained range" in line
    with pytest.raises(FMICallException):
        simulate(unit, [0, 9], [[1e4, 1e4]] * 2)
    assert "diverges" in capsys.readouterr().out


def test_bounds_float32_a_cubic_and_an_initial_state(data, tmp_path, quick_compiler):
    X, y = data[0], data[1].astype(np.float32)
    model = fit((X, y), FieldScaler(bounds=(0, None), link="sqrt"), degree=3, n_delay=2)
    names = {"parameter_names": PARAMETERS, "input_names": INPUTS}
    to_fmu(model, path := tmp_path / "a.fmu", OUTPUTS, initial=y[25], **names)
    inputs = np.tile([0.3, 0.1], (len(TIMES), 1))
    _, found = simulate(path, TIMES, inputs)
    np.testing.assert_allclose(found, outputs_of(model, TIMES, inputs, initial=y[25]), rtol=1e-6)


def test_a_model_without_inputs_keeps_the_clock_of_its_runs(tmp_path, quick_compiler):
    X = make_queries(5 + TIMES, [1.0, 1.3, 1.6, 2.0])
    y = X[:, 1] ** 2 * np.exp(-X[:, 0] / 9) * np.cos(2 * X[:, 0])
    model = OperatorRegressor(degree=1, n_delay=2).fit(X, y)
    to_fmu(model, path := tmp_path / "a.fmu")
    options = {"start_values": {"parameter_0": 1.5}, "output_interval": 0.33}
    result = fmpy.simulate_fmu(path, start_time=6.05, **options)
    expected = model.predict(make_queries(result["time"], 1.5))
    np.testing.assert_allclose(result["output_0"], expected, rtol=0, atol=1e-7)
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(path, start_time=4.0, **options)


def test_without_a_compiler_the_unit_holds_its_source(model, data, tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(UserWarning, match="No C compiler"):
        to_fmu(model, path := tmp_path / "a.fmu")
    assert validate_fmu(str(path)) == []
    assert fmpy.supported_platforms(str(path)) == ["c-code"]
    assert len(fmpy.read_model_description(path).outputs) == 9
    assert "sources/model.h" in zipfile.ZipFile(path).namelist()
    with pytest.warns(ExtrapolationWarning, match="cannot hold"):
        to_fmu(model, path, initial=data[1][0] + np.arange(10).reshape(2, 5) % 2)


def test_a_failed_export_harms_no_file(model, data, tmp_path, monkeypatch, quick_compiler):
    class Altered(PODTransformer):
        def inverse_transform(self, latent):
            return super().inverse_transform(latent) + 1e-5

    steps = [("pod", Altered(2)), ("op", OperatorRegressor(2, degree=1, n_delay=1, refine=False))]
    (path := tmp_path / "a.fmu").write_bytes(b"the former unit")
    with pytest.raises(ValueError, match="differs from predict"):
        to_fmu(ROMPipeline(steps).fit(*data), path)
    for compiler in ("false", "no-such-compiler"):
        monkeypatch.setenv("CC", compiler)
        with pytest.raises(RuntimeError, match=f"compiler '{compiler}' failed"):
            to_fmu(model, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"the former unit"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": [1, 2]}, "must map"),
        ({"outputs": {}}, "must map"),
        ({"outputs": {"a": 10}}, "no flat index"),
        ({"outputs": {"a": 1.0}}, "Pass an integer"),
        ({"outputs": {"a": MEAN.T}}, r"has shape \(5, 2\)"),
        ({"outputs": {"a": MEAN + np.inf}}, "infinity"),
        ({"outputs": {"a": 9}}, "snapshots lack"),
        ({"outputs": {"a": np.ones(10)}}, "snapshots lack"),
        ({"outputs": {"a\nb": 1}}, "cannot name"),
        ({"outputs": {1: 1}}, "cannot name"),
        ({"outputs": {"time": 1}}, "is taken"),
        ({"outputs": {"input_0": 1}}, "is taken"),
        ({"input_names": ["a"]}, "2 input"),
        ({"initial": np.zeros(3)}, "shape|features"),
    ],
)
def test_bad_arguments(options, message, model, tmp_path):
    with pytest.raises(ValueError, match=message):
        to_fmu(model, tmp_path / "a.fmu", **options)
    assert not list(tmp_path.iterdir())


def test_other_models_and_large_fields_without_outputs_are_refused(tmp_path):
    X, y = TIMES[:, None], np.sin(TIMES[:, None] + np.arange(101))
    operator = ("op", OperatorRegressor(degree=1, n_delay=1))
    with pytest.raises(TypeError, match="use to_onnx"):
        to_fmu(HODMDRegressor(1).fit(X, y), tmp_path / "a.fmu")
    with pytest.raises(TypeError, match="step 'pca', a PCA"):
        to_fmu(ROMPipeline([("pca", PCA(2)), operator]).fit(X, y), tmp_path / "a.fmu")
    with pytest.raises(ValueError, match="101 values"):
        to_fmu(ROMPipeline([("pod", PODTransformer(2)), operator]).fit(X, y), tmp_path / "a.fmu")
