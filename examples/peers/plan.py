"""Which rows a case has, and how each is measured."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from peers.measure import Bench
from peers.stored import QUINTIC_BLEND, StoredFields
from peers.with_ezyrb import EZyRB
from peers.with_opinf import OpInf
from peers.with_pydmd import PyDMD
from peers.with_sklrom import FixedSklrom, Sklrom
from support.cases import CASES, many_burgers_runs

GROUPS = ("sklrom", "PyDMD", "EZyRB", "opinf", "stored", "autoencoders", "solver")
_SIZES = ("ours", "any")
_NETS = {"dense": "sklrom POD + dense", "cae": "sklrom CAE"}


class Task(NamedTuple):
    """One row. It belongs to the first of `groups`, and is stale once any of them is redone."""

    name: str
    groups: tuple[str, ...]
    label: dict
    measure: Callable


class Plan:
    """The rows of one case. Its data are made only when a row needs them."""

    def __init__(self, name, arguments, ledger):
        self.name, self.case, self.arguments, self.ledger = name, CASES[name], arguments, ledger

    @cached_property
    def _bench(self):
        data = self.case.make(**self.case.options(self.arguments.tiny))
        return Bench(data, self.case.n_latent, self.arguments)

    @cached_property
    def _many_runs(self):
        return Bench(many_burgers_runs(self.arguments.tiny), self.case.n_latent, self.arguments)

    def _name(self, model, size):
        return f"{self.name} / {model} / {size}"

    def _task(self, groups, model, size, measure, kind="model", **label):
        label.update(case=self.name, kind=kind, model=model, size=size)
        return Task(self._name(model, size), groups, label, measure)

    def _model(self, group, library, model, size, method, *arguments):
        def measure():
            return method(self._bench, *arguments)

        return self._task((group,), model, size, measure, library=library)

    def _saved(self, model, size):
        if not self.ledger.has(self._name(model, size)):
            raise LookupError(f"it needs the row {self._name(model, size)}")
        return self.ledger.rows[self._name(model, size)]

    def _sklrom_rows(self):
        model = partial(self._model, "sklrom", "sklrom")
        ours = {"rank": self.case.n_latent, "centred": True}
        yield model("sklrom POD", "ours", Bench.unsearched, Sklrom, ours)
        yield model("sklrom POD", "any", Bench.tuned, Sklrom, "any")
        if self.name == "burgers_with_source":
            default = {**ours, "rank": None}
            yield model("sklrom POD, default rank", "any", Bench.unsearched, Sklrom, default)

    def _peer_rows(self):
        for peer in (PyDMD, EZyRB, OpInf):
            for size in _SIZES:
                yield self._model(*[peer.library] * 3, size, Bench.tuned, peer, size)
        stored = partial(self._model, "stored", StoredFields.library)
        yield stored("stored fields", "any", Bench.tuned, StoredFields, "any")
        if self.name == "burgers_with_source":
            blend = (StoredFields, QUINTIC_BLEND)
            yield stored("stored fields, quintic RBF", "any", Bench.unsearched, *blend)

    def _default(self, bench, settings, size):
        """Measure sklrom's defaults, unless its own row of this size has the same rank."""
        known = self.ledger.rows.get(self._name("sklrom POD", size), {})
        return known if known.get("settings") == settings else bench.given(Sklrom, settings)

    def _beside_pydmd(self, variant, size):
        """Measure one of the models that share the rank of a PyDMD row."""
        bench = self._many_runs if size == "many runs" else self._bench
        theirs = self._saved("PyDMD", "any" if size == "many runs" else size)["settings"]
        default, n_runs = {"rank": theirs["rank"], "centred": True}, len(bench.runs.parameters)
        if variant == "pydmd":
            expected = PyDMD.reduced_error(theirs, bench.problems[0], "val")
            results = bench.given(PyDMD, theirs, expected)
        elif variant == "given":
            results = bench.given(FixedSklrom, FixedSklrom.like(theirs))
        elif variant == "aligned":
            results = bench.given(Sklrom, {**default, "align": "time"})
        else:
            results = self._default(bench, default, size)
        return {**results, "n_runs": n_runs}

    def _like_for_like_rows(self):
        for size in (*_SIZES, "many runs") if self.name == "burgers" else _SIZES:
            for variant in ["pydmd"] * (size == "many runs") + ["default", "given", "aligned"]:
                groups = ("PyDMD",) if variant == "pydmd" else ("sklrom", "PyDMD")
                measure = partial(self._beside_pydmd, variant, size)
                model = f"like for like, {variant}"
                yield self._task(groups, model, size, measure, "like for like", variant=variant)

    def _solver(self):
        (parameter,) = self._bench.parameters
        return {"seconds": self.case.solver_seconds(parameter, self.arguments.tiny)}

    def tasks(self):
        """Every row, after those that it needs."""
        yield from self._sklrom_rows()
        yield from self._peer_rows()
        yield from self._like_for_like_rows()
        if self.case.has_solver:
            yield self._task(("solver",), "solver", "one run", self._solver, "solver")
        for net, model in _NETS.items():
            yield self._model("autoencoders", "sklrom", model, "ours", Bench.autoencoder, net)


def gather(ledger):
    """Sort the saved rows by case and by kind, in the order of the plans."""
    cases = {}
    for name, case in CASES.items():
        names = [task.name for task in Plan(name, None, ledger).tasks()]
        saved = [ledger.rows[key] for key in names if key in ledger.rows]
        if not saved:
            continue
        done = [row for row in saved if "failure" not in row]
        rows = [row for row in saved if row["kind"] == "model"]
        pairs = {row["size"]: {"pydmd": row} for row in done if row["model"] == "PyDMD"}
        for row in (row for row in done if row["kind"] == "like for like"):
            pairs.setdefault(row["size"], {}).update({row["variant"]: row, "n_runs": row["n_runs"]})
        cases[name] = {
            "title": case.title,
            "solver": next((row["seconds"] for row in done if row["kind"] == "solver"), None),
            "rows": rows,
            "like_for_like": [pair for pair in pairs.values() if "pydmd" in pair and len(pair) > 2],
            "failures": [row for row in saved if "failure" in row],
            "missing": [key.partition(" / ")[2] for key in names if key not in ledger.rows],
        }
    return cases
