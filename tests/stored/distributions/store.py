"""Store the installed release's distributions and their answers, in a new folder."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import skdecompound as sk
from skdecompound.datasets import make_compound_poisson

POINTS, LEVELS = [-1, 0, 2, 7.3, 40], [0.01, 0.5, 0.9, 1 - 1e-6]
CALLS = {
    **dict.fromkeys(["mean", "var", "median", "support"], ()),
    **dict.fromkeys(["cdf", "sf", "pmf", "pdf", "stop_loss"], (POINTS,)),
    **dict.fromkeys(["ppf", "isf", "expected_shortfall"], (LEVELS,)),
    "stats": ("mvsk",),
    "rvs": (3, 0),
}


def answer(law, name):
    """Return a method's values, then one if it warned or else zero."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = getattr(law, name)(*CALLS[name])
    return [*np.ravel(values).tolist(), int(bool(caught))]


def laws():
    measure = sk.LevyMeasure([-1, 2], [0.2, 0.5])
    yield "plain", sk.IncrementDistribution(measure, 3)
    yield "noisy", sk.IncrementDistribution(measure, 3, drift=0.1, sigma=0.4)
    totals = make_compound_poisson(500, stats.geom(0.4), random_state=0)
    model = sk.LikelihoodDecompounder().fit(totals)
    yield "plug_in", model.increment_distribution(5)
    if hasattr(sk, "Forecast"):
        yield "forecast", sk.inference.forecast(model, totals, random_state=0)


if __name__ == "__main__":
    pd.options.future.infer_string = False  # so that older pandas opens a forecast
    folder = Path(__file__).with_name(sk.__version__)
    folder.mkdir()  # a release's files are never rewritten
    for stem, law in laws():
        (folder / f"{stem}.pkl.gz").write_bytes(gzip.compress(pickle.dumps(law, 4)))
        answers = {name: answer(law, name) for name in CALLS if hasattr(law, name)}
        (folder / f"{stem}.json").write_text(json.dumps(answers) + "\n")
