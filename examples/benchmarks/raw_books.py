"""DecompoundingRegressor beside a Tweedie GLM and a Tweedie GAM, on raw real books.

Each book in the folder is a CSV file of total, count, exposure and the features as the
insurer kept them. The figure is the share of the Tweedie deviance that is explained on
three held-out folds. Each rival gets the best of its ridges in hindsight, and its time
is that of all four.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, watched
from glms import tweedie
from sklearn.metrics import mean_tweedie_deviance
from sklearn.preprocessing import QuantileTransformer

from skdecompound import DecompoundingRegressor

BOOKS = "se_motorcycle_full", "fr_motor_2015", "be_motor_full"
RIDGES = np.logspace(-4, -1, 4)  # for each row
FREQUENCIES = np.arange(1, 10)


def line(values, train):
    return (values - values[train].mean()) / (3 * values[train].std())


def smooth(values, train):
    """Return cosines, scaled so that a ridge penalises roughness.

    Their axis is halfway between the rank and the value, which suits a skewed feature.
    """
    if len(np.unique(values)) < len(FREQUENCIES):
        return line(values, train)
    ranks = QuantileTransformer(subsample=None).fit(values[train]).transform(values)
    low, high = np.quantile(values[train], [0.005, 0.995])
    axis = (ranks + (values.clip(low, high) - low) / (high - low)) / 2
    return np.hstack([axis, np.cos(np.pi * FREQUENCIES * axis) / FREQUENCIES**1.5])


def rival(basis, X, y, spans, train):
    numbers = X.select_dtypes("number")
    parts = [basis(numbers[[name]].to_numpy(float), train) for name in numbers]
    levels = pd.get_dummies(X.drop(columns=list(numbers)), dtype=float)
    design = np.hstack([*parts, levels])
    fit = partial(tweedie, design[train], y[train], spans[train])
    return [fit(ridge * train.sum())(design[~train]) for ridge in RIDGES]


def regressor(curves, X, y, spans, train):
    model = DecompoundingRegressor(curves=curves)
    return [model.fit(X[train], y[train], exposure=spans[train]).predict(X[~train], 1)]


METHODS = {
    "GLM": partial(rival, line),
    "GAM": partial(rival, smooth),
    "lines": partial(regressor, None),
    "curves": partial(regressor, "auto"),
}


def explained(method, X, y, spans):
    """Return the per cent explained, the seconds for a fold, and the warnings."""
    folds, deviances = np.random.default_rng(0).integers(3, size=len(y)), []
    seconds, warned = 0, []
    for fold in range(3):
        test = folds == fold
        found, own, messages = watched(method, X, y, spans, ~test)
        seconds, warned = seconds + own / 3, warned + [text[:30] for text in messages]
        flat = np.full(test.sum(), y[~test].sum() / spans[~test].sum())
        deviance = partial(mean_tweedie_deviance, sample_weight=spans[test], power=1.5)
        means = [deviance((y / spans)[test], each) for each in (flat, *found)]
        deviances.append(spans[test].sum() * np.array(means))
    flat, *others = np.sum(deviances, axis=0)
    return 100 * (1 - min(others) / flat), seconds, "; ".join(sorted(set(warned)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for book in BOOKS:
        X = pd.read_csv(folder / f"{book}.csv.gz").drop(columns="count")
        y, spans = (X.pop(name).to_numpy(float) for name in ("total", "exposure"))
        rows = [(name, *explained(own, X, y, spans)) for name, own in METHODS.items()]
        show(book, rows, ["method", "explained", "seconds", "warnings"])


if __name__ == "__main__":
    main()
