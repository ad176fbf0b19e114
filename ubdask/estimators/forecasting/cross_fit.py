"""A surrogate's prediction for every row, each from solves that are not in that row's fold."""

import numpy as np

from ubdask.arrays import Floats, Integers
from ubdask.estimators.forecasting.population import MOST_CURVED
from ubdask.estimators.surrogates.process import regression

FOLDS = 4
# The time of a fit grows as the cube of its points. Further solves still correct it.
_MOST_PROCESS_POINTS, _MOST_RIDGE_POINTS = 160, 1200
_LENGTHS, _STEPS = (2.0, 8.0), 15
# Of the largest eigenvalue. With the last, the surrogate is the mean.
_RIDGES = 10.0 ** np.arange(-9, 3.1, 0.5)


def _by_process(x: Floats, y: Floats, at: Floats) -> Floats:
    size = x.shape[1]
    guesses = regression.first_guesses(size, _LENGTHS)
    return regression.fit(x, y, np.zeros(len(x)), np.zeros(size), np.eye(size), guesses, _STEPS).process(at)


def _by_ridge(x: Floats, y: Floats, at: Floats) -> Floats:
    """With the ridge that leave-one-out prefers. The kernel's constant is the intercept."""
    variances, axes = np.linalg.eigh(x @ x.T + 1)
    turned = axes.T @ y

    def left_out(ridge: float) -> float:
        shrunk = axes / (variances + ridge)
        return float(((shrunk @ turned / (shrunk * axes).sum(axis=1)[:, None]) ** 2).sum())

    weights = axes / (variances + min(variances[-1] * _RIDGES, key=left_out)) @ turned
    return at @ (x.T @ weights) + weights.sum(axis=0) if x.shape[1] > y.shape[1] else (at @ x.T + 1) @ weights


def cross_fit(features: Floats, draw_of: Integers, rows: Integers, values: Floats) -> Floats:
    """`values` are those of the `rows`, of which the first matter most. `features` has a row for each draw."""
    is_curved = features.shape[1] <= MOST_CURVED
    fit, most = (_by_process, _MOST_PROCESS_POINTS) if is_curved else (_by_ridge, _MOST_RIDGE_POINTS)
    predicted = np.zeros((len(draw_of), values.shape[1]))
    for fold in range(FOLDS):
        others = np.flatnonzero(rows % FOLDS != fold)
        others = others[np.sort(np.unique(draw_of[rows[others]], return_index=True)[1])][:most]
        if not len(others):
            continue
        mean, sd = values[others].mean(axis=0), values[others].std(axis=0)
        predicted[fold::FOLDS], varies = mean, sd > 1e-14 * np.abs(mean)
        if varies.any() and features.shape[1]:
            y = (values[others] - mean)[:, varies] / sd[varies]
            draws, copies = np.unique(draw_of[fold::FOLDS], return_inverse=True)
            fitted = fit(features[draw_of[rows[others]]], y, features[draws])
            predicted[fold::FOLDS, varies] += fitted[copies] * sd[varies]
    return predicted
