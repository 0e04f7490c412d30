"""PyDMD's ParametricDMD, with one DMD a run ("partitioned") or one for all ("monolithic").

It predicts at whole time steps, so other times come from a cubic spline of its coefficients.
Those are expanded in one matrix product, which is quicker than its ``reconstructed_data``.
"""

import contextlib
import itertools

import ezyrb
import numpy as np
from pydmd import DMD, HODMD, ParametricDMD

from peers.contender import DELAYS, Clock, UnitScale, options
from peers.with_ezyrb import WithEzyrbPOD

# No truncation, shares of the energy, and the optimal hard threshold.
_TRUNCATIONS = (-1, 1 - 1e-12, 1 - 1e-8, 1 - 1e-5, 0)


class _Linear(ezyrb.Linear):
    """Keeps the axis of the queries, which ParametricDMD needs and EZyRB drops if it is of 1."""

    def predict(self, new_point):
        return super().predict(new_point).reshape(len(new_point), -1)


_INTERPOLANTS = {
    "Linear": _Linear,
    **{
        f"RBF {kernel}": lambda kernel=kernel: ezyrb.RBF(kernel)
        for kernel in ("thin_plate_spline", "cubic", "quintic")
    },
    **{
        f"RBF {kernel} {epsilon}": lambda kernel=kernel, epsilon=epsilon: ezyrb.RBF(
            kernel, epsilon=epsilon
        )
        for kernel in ("multiquadric", "inverse_multiquadric", "gaussian")
        for epsilon in (0.5, 1, 2, 4, 8)
    },
}


class PyDMD(WithEzyrbPOD):
    """POD, then DMD or HODMD, then interpolation across the parameter."""

    library = "PyDMD"
    free = ("interpolant", "scale")

    @classmethod
    def starts(cls, problem):
        dmd = {"d": 4, "svd_rank": -1, "opt": True, "exact": True}
        shared = {"rank": 40, "centred": True, "scale": "linear", "interpolant": "Linear", **dmd}
        return [{**shared, "layout": layout} for layout in ("partitioned", "monolithic")]

    @classmethod
    def axes(cls, problem, start):
        return [
            options("d", [d for d in DELAYS if d <= 0.6 * problem.n_times]),
            options("centred", [True, False]),
            options("svd_rank", _TRUNCATIONS),
            options("opt", [True, False]),
            options("exact", [True, False]),
        ]

    @classmethod
    def trials(cls, settings, problem, ranks):
        # Interpolation across the parameter is linear in the runs, so one forecast serves all.
        basis = problem.basis(settings)
        runs, X = basis.runs(settings["rank"]), basis.val.X
        model = cls(settings).fit(runs)
        at_times = model.clock.sample(model.runs_at_steps, X[:, 0])
        trials = []
        for name, scale in itertools.product(_INTERPOLANTS, problem.scales):
            unit, interpolant, error = (
                UnitScale(runs.parameters, scale),
                _INTERPOLANTS[name](),
                np.nan,
            )
            with contextlib.suppress(np.linalg.LinAlgError):
                interpolant.fit(unit(runs.parameters)[:, None], np.eye(len(runs.parameters)))
                weights = interpolant.predict(unit(X[:, 1:]))
                error = basis.val.error(np.einsum("qr,qrc->qc", weights, at_times))
            trials.append(({**settings, "interpolant": name, "scale": scale}, error))
        return trials

    def _dmd(self):
        shared = {name: self.settings[name] for name in ("svd_rank", "opt", "exact")}
        if self.settings["d"] == 1:
            return DMD(**shared)
        return HODMD(d=self.settings["d"], svd_rank_extra=-1, **shared)

    def fit(self, runs):
        snapshots = self._prepare(runs).reshape(runs.fields.shape).transpose(0, 2, 1)
        is_partitioned = self.settings["layout"] == "partitioned"
        dmd = [self._dmd() for _ in runs.parameters] if is_partitioned else self._dmd()
        interpolant = _INTERPOLANTS[self.settings["interpolant"]]()
        self.model = ParametricDMD(dmd, self.pod, interpolant, light=True)
        self.model.fit(snapshots, self.scale(runs.parameters))
        self.clock = Clock(runs.times)
        return self

    def _ask(self, first, last, parameter=None):
        self.model.dmd_time["t0"], self.model.dmd_time["tend"] = first, last
        if parameter is not None:
            self.model.parameters = self.scale(np.array([[parameter]]))
        return self.model

    def runs_at_steps(self, first, last):
        """Every training run's coefficients, of shape (n_steps, n_runs, rank)."""
        return self._ask(first, last).forecasted_modal_coefficients.real.transpose(2, 0, 1)

    def predict(self, times, parameter):
        def at_steps(first, last):
            return self._ask(first, last, parameter).interpolated_modal_coefficients[0].real.T

        return self._expand(self.clock.sample(at_steps, times))

    def reconstructed_data(self, parameter):
        """One trajectory, by the property that PyDMD documents for it."""
        return self._ask(0, self.clock.last, parameter).reconstructed_data
