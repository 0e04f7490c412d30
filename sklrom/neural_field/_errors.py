"""Error bars of a neural field, from its errors on runs that it had not seen.

Such a net errs mostly by putting a feature a little out of place, or by getting its size a little
wrong. So a value's variance is a sum of terms: a constant, the squared value, and its squared
slopes in space and along the other inputs. The held-out runs give their coefficients.
"""

from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import nn

from sklrom._core.coordinates import Array

# The band holds this share of the worst held-out run, which leaves room for a worse unseen one.
_COVER = 0.93
_VALUES_A_PASS = 4096


def variance_terms(module: nn.Module, inputs: np.ndarray, n_space: int) -> tuple[Array, Array]:
    """Give the outputs, and the terms of shape (n_samples, n_channels, 4)."""
    outputs, terms = [], []
    with torch.enable_grad():
        for part in torch.from_numpy(inputs).split(_VALUES_A_PASS):
            values, own = module(part.requires_grad_()), []
            for column in values.unbind(1):
                slopes = torch.autograd.grad(column.sum(), part, retain_graph=True)[0].square()
                sums = slopes[:, :n_space].sum(1), slopes[:, n_space:].sum(1)
                own.append(torch.stack([torch.ones_like(column), column.square(), *sums], 1))
            outputs.append(values.detach())
            terms.append(torch.stack(own, 1).detach())
    return torch.cat(outputs).numpy().astype(float), torch.cat(terms).numpy().astype(float)


def fit_variance(terms: Array, errors: Array, groups: np.ndarray) -> Array:
    """Give the coefficients of one channel's `terms`, for its `errors` on the runs in `groups`."""
    is_known = ~np.isnan(errors)
    terms, sizes, groups = terms[is_known], np.abs(errors[is_known]), groups[is_known]
    if not sizes.any():
        return np.zeros(terms.shape[1])
    units = sizes.mean() ** 2 / (terms.mean(axis=0) + 1e-300)

    def surprise(logs: Array) -> tuple[Any, Array]:
        """Minus the log likelihood of Laplace's distribution, whose tails are as heavy as these."""
        variances = terms @ (coefficients := units * np.exp(logs))
        ratios = sizes / np.sqrt(variances)
        slopes = ((1 - ratios) / variances) @ terms * coefficients / (2 * len(sizes))
        return np.mean(np.log(variances) / 2 + ratios), slopes

    start = np.full(len(units), -1.0)
    logs = optimize.minimize(surprise, start, jac=True, bounds=[(-9, 3)] * len(units)).x
    ratios = sizes / np.sqrt(terms @ (coefficients := units * np.exp(logs)))
    reach = max(np.quantile(ratios[groups == group], _COVER) for group in np.unique(groups))
    # Few runs tell the size of an error only roughly, which Student's t allows for.
    doubt = special.stdtrit(max(len(np.unique(groups)), 2), 0.975) / 1.96
    return coefficients * (doubt * max(reach, np.quantile(ratios, 0.97)) / 1.96) ** 2
