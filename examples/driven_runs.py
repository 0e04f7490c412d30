"""Predict runs with unseen inputs or initial states, beside opinf and PyDMD's DMDc.

Without a folder, the case is a reactor that the script solves. With the folder that holds
cavity/driven_lid.npz, ansys/dynamic.npz and ssmlearn/wake.npz, those are added. The peers get their
best settings on validation runs, which are the last training run where a case has none.
The band is judged on each test run, and the table has the worst.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from peers.with_inputs import PEERS
from sklrom import OperatorRegressor, PODTransformer, ROMPipeline, stack_trajectories
from support import driven
from support.script import make_parser, report, save, table

norm = np.linalg.norm


def of_the_field(truth, predicted):
    """The error's norm over the truth's."""
    return norm(predicted - truth) / norm(truth)


def of_the_variation(truth, predicted):
    """The error's norm over that of the truth less its mean."""
    return norm(predicted - truth) / norm(truth - truth.mean())


def of_the_largest(truth, predicted):
    """The error's mean norm over the largest norm of a state, as SSMLearn's authors have it."""
    return norm(predicted - truth, axis=-1).mean() / norm(truth, axis=-1).max()


def rows_of(data, runs):
    """Give `X` and `y` of some runs."""
    runs = list(runs)
    parameters = None if data.parameters is None else data.parameters[runs]
    return stack_trajectories(data.times, parameters, data.fields[runs], data.inputs[runs])


def peer_error(peer, data, split, rom, measure, tiny):
    """Search a peer's settings, and give its error on the test runs."""
    (train, val, test), (settings, fit) = map(list, split), PEERS[peer]
    latent, inputs = [rom.encode(run).astype(float) for run in data.fields], data.inputs
    if data.parameters is not None:
        scaled = (data.parameters - data.parameters.mean()) / data.parameters.std()
        inputs = np.dstack([inputs, np.broadcast_to(scaled[:, None], inputs.shape[:2])])

    def error(options, fitted, simulated):
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            simulate = fit([latent[run] for run in fitted], inputs[fitted], **options)
            paths = np.vstack([simulate(latent[run][0], inputs[run]) for run in simulated])
            if not np.abs(paths).max() < 1e10:
                return np.inf
        return float(measure(np.vstack(data.fields[simulated]), rom.decode(paths)))

    options = settings(latent[0].shape[1])[:: 20 if tiny else 1]
    checks = (train, val) if val else (train[:-1], train[-1:])
    return error(min(options, key=lambda one: error(one, *checks)), train, test)


def draw(arguments, data, run, predicted):
    """Draw the inputs of one run, its field, and the prediction's error."""
    figure, axes = plt.subplots(4, sharex=True, figsize=(8, 6.5), layout="constrained")
    axes[0].plot(data.times, data.inputs[run], label=["speed", "source"])
    axes[0].set(ylabel="inputs", title=f"Unseen inputs, at diffusivity {data.parameters[run]:g}")
    axes[0].legend(ncols=2, loc="lower right")
    truth, x = data.fields[run], np.linspace(0, 1, data.fields.shape[2])
    panels = {"solver": truth, "sklrom": predicted, "error": predicted - truth}
    for ax, (name, field) in zip(axes[1:], panels.items(), strict=True):
        most = np.abs(field if name == "error" else truth).max()
        image = ax.pcolormesh(data.times, x, field.T, cmap="RdBu_r", vmin=-most, vmax=most)
        figure.colorbar(image, label=name, pad=0.01)
        ax.set_ylabel("x")
    axes[-1].set_xlabel("time")
    save(arguments, "driven_runs", figure)


def judge_band(rom, data, runs):
    """Give the least share of a run that the 95% band covers, and its width in the widest run.

    Width is the median over the steps of the standard deviation's norm over the error's.
    """
    covers, widths = [], []
    for run in runs:
        X, y = rows_of(data, [run])
        predicted, std = rom.predict(X, return_std=True, initial=y[:1])
        error, std = np.abs(predicted - y)[1:], std[1:]
        covers.append(np.mean(error <= 1.96 * std))
        widths.append(np.median(norm(std, axis=1) / norm(error, axis=1)))
    return [f"{min(covers):.1%}", f"{max(widths):.1f}"]


def compare(name, data, measure, arguments):
    """Give a row of the table for each split of a case."""
    for split in data.splits:
        steps = [("pod", PODTransformer(data.rank))] if data.rank else []
        rom = ROMPipeline([*steps, ("operator", OperatorRegressor(data.inputs.shape[2]))])
        start = time.process_time()
        rom.fit(*rows_of(data, split[0]))
        seconds, (X, y) = time.process_time() - start, rows_of(data, split[2])
        predicted = rom.predict(X, initial=data.fields[list(split[2]), 0])
        if name == "reactor":
            draw(arguments, data, split[2][0], predicted[: len(data.times)])
        ours = [float(measure(y, field)) for field in (rom.decode(rom.encode(y)), predicted)]
        theirs = [peer_error(peer, data, split, rom, measure, arguments.tiny) for peer in PEERS]
        model, band = rom["operator"], judge_band(rom, data, split[2])
        yield [name, *ours, *theirs, *band, model.degree_, model.n_delay_, f"{seconds:.1f} s"]


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    cases = [("reactor", driven.make_reactor(arguments.tiny), of_the_field)]
    if arguments.folder:
        cases += [
            ("cavity", driven.load_cavity(arguments.folder), of_the_field),
            ("Ansys", driven.load_ansys(arguments.folder), of_the_variation),
            ("wake", driven.load_wake(arguments.folder), of_the_largest),
        ]
    rows = [row for case in cases for row in compare(*case, arguments)]
    header = [
        "Case",
        "Reconstruction",
        "sklrom",
        *PEERS,
        "Covered",
        "Width",
        "Degree",
        "Delays",
        "Fit",
    ]
    report(arguments, "driven_runs", table(header, rows))
