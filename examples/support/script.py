"""The command line, the models and the tables of the examples."""

import argparse
from pathlib import Path

import sklrom
from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline

DENSE_POD_RANK = 200


def make_parser(description):
    """A parser with the options that every example has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default="output", help="folder of the results")
    parser.add_argument("--cache", type=Path, default="cache", help="folder of trained nets")
    parser.add_argument("--tiny", action="store_true", help="a quick check, on tiny data")
    return parser


def make_rom(kind, n_latent, arguments, method="auto", **options):
    """A pipeline with default settings. `kind` is "pod", "cae", or "dense" for POD then dense."""
    steps = [("pod", PODTransformer(n_latent))]
    if kind != "pod":
        options = {"random_state": 0, **options, **({"max_epochs": 2} if arguments.tiny else {})}
        steps = (
            [("cae", sklrom.CAETransformer(n_latent, **options))]
            if kind == "cae"
            else [
                ("pod", PODTransformer(DENSE_POD_RANK)),
                ("dense", sklrom.DenseAETransformer(n_latent, **options)),
            ]
        )
    steps += [("hodmd", HODMDRegressor()), ("interp", ParametricInterpolator(method=method))]
    return ROMPipeline(steps, memory=arguments.cache)


def training_seconds(net):
    """The time of an autoencoder's epochs, as recorded when it was trained."""
    return sum(epoch["dur"] for epoch in net.history_)


def table(header, rows):
    """Write a Markdown table, with floats as errors are written."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:.2e}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join("| " + " | ".join(line) + " |" for line in cells)


def report(arguments, name, *blocks):
    """Print blocks of Markdown, and write them to the output folder."""
    text = "\n\n".join(blocks)
    print(text)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")


def save(arguments, name, figure):
    """Write a figure to the output folder, and close it."""
    import matplotlib.pyplot as plt

    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / f"{name}.png", dpi=110)
    plt.close(figure)
