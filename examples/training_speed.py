"""Measure how much sooner the default training reaches the error of the paper's recipe.

The paper's recipe trains for a fixed number of epochs, and its time is that of the epochs up to
its best one. The default then gets more and more epochs, until its reconstruction error on the
validation runs is as low. Its time is that of the whole of that last fit.
"""

from functools import partial

from sklrom import CAETransformer
from support.cases import CASES
from support.costs import timed
from support.script import make_parser, report, table

PAPER_EPOCHS = {"burgers": 1000, "kelvin_helmholtz": 40}
BUDGETS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)


def race(name, tiny):
    """Give the rows of one case."""
    case = CASES[name]
    data = case.make(**case.options(tiny))
    make = partial(CAETransformer, case.n_latent, random_state=0)
    paper = make(recipe="paper", max_epochs=2 if tiny else PAPER_EPOCHS[name])
    paper.fit(data.y_train, validation_snapshots=data.y_val)
    goal = -paper.score(data.y_val)
    seconds = sum(epoch["dur"] for epoch in paper.history_[: paper.best_epoch_])
    yield [case.title, "the paper's", paper.best_epoch_, goal, f"{seconds:.1f} s", "-"]
    for skip, label in ((True, "default"), (False, "default, skip=False")):
        for n_epochs in BUDGETS:
            net = make(max_epochs=n_epochs, skip=skip)
            own_seconds = timed(partial(net.fit, data.y_train, coordinates=data.X_train))[1]
            if (error := -net.score(data.y_val)) <= goal:
                break
        gain = f"{seconds / own_seconds:.1f}" if error <= goal else "not reached"
        yield [case.title, label, n_epochs, error, f"{own_seconds:.1f} s", gain]


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(PAPER_EPOCHS), default=PAPER_EPOCHS)
    arguments = parser.parse_args()
    header = ["Case", "Recipe", "Epochs", "Validation error", "Time", "Times quicker"]
    rows = [row for name in arguments.cases for row in race(name, arguments.tiny)]
    report(arguments, "training_speed", table(header, rows))
