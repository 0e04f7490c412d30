"""EZyRB: POD, and one interpolant over time and the parameters.

The POD and the interpolant are called directly. Its ``ReducedOrderModel`` gives the same fields,
but copies and keeps every snapshot, which would count against its fit time and size.
"""

import ezyrb
import numpy as np
from scipy.sparse.linalg import spsolve
from sklearn.gaussian_process.kernels import Matern

from peers.contender import Contender, UnitScale, is_large, options

# A parameter's range over that of time, as the interpolant sees them.
_STRETCHES = (0.03, 0.1, 0.3, 1.0, 3.0)
_KERNELS = ("linear", "thin_plate_spline", "cubic", "quintic")
# A matrix of all pairs of more snapshots than this takes longer to solve than a search may last.
_MOST_PAIRED = 5_000


class _Reduced:
    """Stands for the POD where snapshots are POD coordinates already."""

    def fit(self, columns):
        return self

    def reduce(self, columns):
        return columns


class WithEzyrbPOD(Contender):
    """A model that reduces with EZyRB's POD, as PyDMD's also does."""

    @classmethod
    def svd_rounds(cls, rank, runs):
        n_snapshots, n_features = runs.fields[..., 0].size, runs.fields.shape[-1]
        sketch = min(rank + max(10, rank // 4), n_features)
        randomised = [
            {"method": "randomized_svd", "omega_rank": sketch, "subspace_iteration": n_iterations}
            for n_iterations in (0, 1)
        ]
        # The correlation matrix is the larger problem unless features outnumber snapshots.
        correlation = [{"method": "correlation_matrix"}] if n_snapshots < n_features else []
        single = [{**svd, "dtype": "float32"} for svd in correlation if runs.fields.itemsize == 4]
        if not is_large(runs):
            return [[{"method": "svd"}, *randomised, *single, *correlation]]
        # The cost of the correlation matrix does not fall with the rank, and that of a sketch does.
        if 10 * sketch < n_snapshots:
            exact = single + correlation or [{"method": "svd"}]
            return [[svd] for svd in randomised + exact]
        return [single + randomised[:1], randomised[1:] + correlation]

    def _prepare(self, runs):
        """Set an unfitted POD and the parameter's scale, and give the snapshots as rows."""
        svd = dict(self.svd or {})
        dtype = svd.pop("dtype", float)
        self.pod = ezyrb.POD(rank=self.settings["rank"], **svd) if svd else _Reduced()
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        np.random.seed(0)  # noqa: NPY002 (EZyRB draws its sketch from the global generator)
        return self._centre(runs, dtype)

    def _expand(self, coefficients):
        if self.svd is None:
            return coefficients
        # The POD's own `expand` would copy its modes at every call, since they are a strided view.
        return self._uncentre(coefficients.astype(self.pod.modes.dtype) @ self.pod.modes.T)


class EZyRB(WithEzyrbPOD):
    """Radial basis functions, a Gaussian process, or a spline on the grid of the snapshots."""

    library = "EZyRB"
    free = ("rank",)

    @classmethod
    def starts(cls, problem):
        shared = {"rank": 100, "centred": True, "scale": problem.scales[-1]}
        grid = {**shared, "interpolant": "RegularGrid", "method": "cubic"}
        rbf = {**shared, "interpolant": "RBF", "kernel": "cubic"}
        if problem.n_snapshots > _MOST_PAIRED:
            # A small stretch lets the neighbours come from several runs.
            return [grid, {**rbf, "stretch": _STRETCHES[0], "neighbors": 100}]
        process = {**shared, "interpolant": "GPR", "length": 0.3}
        return [grid, {**rbf, "stretch": 0.3}, {**process, "stretch": 0.3}]

    @classmethod
    def axes(cls, problem, start):
        own = {
            "RegularGrid": [options("method", ["linear", "cubic", "quintic"])],
            "RBF": [options("kernel", _KERNELS), options("stretch", _STRETCHES)],
            "GPR": [options("length", [0.03, 0.1, 0.3, 1.0]), options("stretch", _STRETCHES)],
        }[start["interpolant"]]
        return [*own, options("scale", problem.scales), options("centred", [True, False])]

    @classmethod
    def trials(cls, settings, problem, ranks):
        # Each coordinate is interpolated by itself, so the highest rank holds all the others.
        basis = problem.basis(settings)
        predicted = cls(settings).fit(basis.runs(max(ranks))).predict_rows(basis.val.X)
        return [({**settings, "rank": r}, basis.val.error(predicted[:, :r])) for r in ranks]

    def _points(self, times, parameters):
        stretched = self.settings.get("stretch", 1.0) * self.scale(parameters)
        stretched = np.broadcast_to(stretched, (len(times), stretched.shape[-1]))
        return np.column_stack([self.time_scale(times), stretched])

    def fit(self, runs):
        columns, settings, extra = self._prepare(runs).T, self.settings, {}
        self.time_scale = UnitScale(runs.times, "linear")
        if settings["interpolant"] == "RBF":
            self.interpolant = ezyrb.RBF(settings["kernel"], neighbors=settings.get("neighbors"))
        elif settings["interpolant"] == "GPR":
            self.interpolant = ezyrb.GPR(Matern(settings["length"], "fixed", nu=2.5))
        else:
            self.interpolant = ezyrb.RegularGrid()
            extra = {"method": settings["method"], "bounds_error": False, "fill_value": None}
            if settings["method"] != "linear":
                # With time as the first axis the matrix is banded, and reordering only fills it.
                extra.update(solver=spsolve, solver_args={"permc_spec": "NATURAL"})
        times = np.tile(runs.times, len(runs.parameters))
        parameters = np.repeat(runs.parameters, len(runs.times), axis=0)
        coefficients = self.pod.fit(columns).reduce(columns).T.astype(float)
        self.interpolant.fit(self._points(times, parameters), coefficients, **extra)
        return self

    def predict(self, times, parameters):
        coefficients = self.interpolant.predict(self._points(times, parameters))
        return self._expand(coefficients.reshape(len(times), -1))
