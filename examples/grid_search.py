"""
A grid search in a pipeline
===========================

Choose the grid's spacing and k by cross-validation, inside a pipeline.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skdecompound import CoFEstimator, LevyMeasure, ReliabilityWarning
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import LevyMeasureDisplay

truth = LevyMeasure([0.5, 1, 2.5], [0.5, 0.3, 0.2])
table = pd.DataFrame(
    {
        "day": pd.date_range("2020-01-01", periods=2000),
        "paid": make_compound_poisson(2000, truth, random_state=0),
    }
)
pipeline = Pipeline(
    [
        ("column", ColumnTransformer([("paid", "passthrough", ["paid"])])),
        ("cof", CoFEstimator()),
    ]
)
search = GridSearchCV(
    pipeline, {"cof__grid_spacing": [0.25, 0.5, 1, 2], "cof__k": [1, 2, 3, 6]}
)
with warnings.catch_warnings():
    # Poor candidates warn, and their scores say the same.
    warnings.simplefilter("ignore", ReliabilityWarning)
    search.fit(table)
print(search.best_params_)

scores = pd.DataFrame(search.cv_results_["params"]).set_axis(["spacing", "k"], axis=1)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
scores["loss"] = -search.cv_results_["mean_test_score"]
scores.pivot(index="spacing", columns="k", values="loss").plot.bar(ax=left, rot=0)
left.set(title="Cross-validation: lower is better", ylabel="Minus the held-out score")
LevyMeasureDisplay.from_estimator(
    search.best_estimator_[-1], true_measure=truth, ax=right
)
right.set(title="The best candidate")
figure.savefig("grid_search.png", dpi=120)
