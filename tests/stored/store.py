"""Store this release's fitted models and their answers, for later releases to match."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

import skdecompound as sk
from skdecompound.datasets import load_horse_kicks, make_compound_poisson

TOTALS = pd.DataFrame({"total": [0, 1, 2, 0.37, -1.2, 4, 50]})


def regressor_answers(model):
    X = pd.DataFrame({"age": np.linspace(-1, 1, len(TOTALS)), "urban": 1.0})
    rows = {"exposure": np.linspace(0.5, 2, len(X)), "entity": list("0123xyz")}
    year = model.total_distribution(X, **rows, forecast=True, random_state=0)
    results = {
        "masses": model.levy_measure_.masses,
        "summary": model.summary(),
        "means": model.predict(X, **rows),
        "scores": model.score_samples(X, TOTALS["total"], **rows),
        "quantiles": model.predict_quantile(X, 0.9, **rows),
        "density": model.smoothed_density([0.5, 1, 2]),
        "book": model.total_distribution(X, **rows).stats(),
        "tail": year.tails.loc["positive"],
    }
    return {name: np.asarray(values).tolist() for name, values in results.items()}


def frame_answers(model):
    """Answers of a regressor whose columns stand for exposure, entity and time."""
    X = pd.DataFrame(
        {
            "area": ["A", "B", None, "new", "A", "B", "A"],
            "zone": pd.Categorical([1, 2, 3, 1, 2, 3, 9]),
            "years": np.linspace(0.5, 2, 7),
            "age": [18, 25, 40, 60, 79, 999, np.nan],
            "item": list("0123xyz"),
            "out": [False, True, False, False, True, False, False],
            "month": pd.date_range("2021-11-01", periods=7, freq="MS"),
        }
    )[model.feature_names_in_]
    results = {
        "masses": model.levy_measure_.masses,
        "summary": model.summary(),
        "hidden": [model.dispersion_, model.size_dispersion_, model.nil_share_],
        "means": model.predict(X, n_periods=3),
        "rates": model.predict_rate(X),
        "scores": model.score_samples(X, [0, 1, 2, 3, 5, 8, 50]),
        "quantiles": model.predict_quantile(X, [0.5, 0.95], n_periods=3),
        "density": model.smoothed_density([0.5, 1, 2]),
        "book": model.total_distribution(X).mean(),
    }
    if model.curves:
        results["curve"] = model.curve("age", at=X["age"])
    if model.seasons_:
        results["factors"] = model.period_factors(12)
    if model.n_jobs:  # the model that is stored in service
        plan = X[:3].assign(month=pd.Timestamp("2022-03-01"))
        later = copy.copy(model).update(X[:3].assign(month=X["month"][3]), [0, 1, 3])
        results["plan"] = later.predict_ahead(1, plan, quantiles=[0.9])
    return {name: np.asarray(values).tolist() for name, values in results.items()}


def answers(model, needs_exposure):
    if getattr(model, "exposure_column", None):
        return frame_answers(model)
    if isinstance(model, sk.DecompoundingRegressor):
        return regressor_answers(model)
    extra = {"exposure": np.linspace(0.5, 2, len(TOTALS))} if needs_exposure else {}
    X = TOTALS if hasattr(model, "feature_names_in_") else TOTALS["total"]
    results = {
        "triplet": [model.rate_, model.drift_, model.sigma_],
        "masses": model.levy_measure_.masses,
        "scores": model.score_samples(X, **extra),
        "counts": model.predict(X[:-1], **{k: v[:-1] for k, v in extra.items()}),
        "density": model.smoothed_density([0.5, 1, 2]),
        "quantiles": model.increment_distribution(10).ppf([0.5, 0.995]),
    }
    if getattr(model, "family", None):
        results["family"] = model.jump_distribution_.stats()
    return {name: np.asarray(values).tolist() for name, values in results.items()}


def regressor(spans):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=600), "urban": rng.random(600) < 0.5})
    codes = rng.integers(100, size=600)
    means = spans * rng.gamma(2, 0.5, 100)[codes] * np.exp(X["age"] / 2)
    paid = make_compound_poisson(600, stats.lognorm(1), exposure=means, random_state=0)
    paid *= np.exp(X["urban"].to_numpy(float))
    return sk.DecompoundingRegressor().fit(
        X, paid, exposure=spans, entity=codes.astype(str)
    )


def frame_regressors():
    rng = np.random.default_rng(0)
    items, months = np.indices((40, 24)).reshape(2, -1)
    X = pd.DataFrame(
        {
            "area": rng.choice(["A", "B", None], 960),
            "zone": pd.Categorical(rng.integers(1, 4, 960)),
            "years": rng.uniform(0.5, 2, 960),
            "item": items.astype(str),
            "month": pd.date_range("2020-01-01", periods=24, freq="MS")[months],
        }
    )
    means = X["years"].to_numpy() * np.where(X["area"] == "B", 1.0, 0.5)

    def totals(counts, jumps):
        return np.bincount(np.arange(960).repeat(counts), jumps, 960)

    policies = sk.DecompoundingRegressor(exposure_column="years")
    counts = rng.poisson(means)
    paid = totals(counts, rng.lognormal(size=counts.sum())) * (1 + (X["zone"] == 2))
    yield "categories", clone(policies).fit(X.iloc[:, :3], paid)

    counts = rng.poisson(3 * means * rng.gamma(2, 0.5, 960))
    claims = rng.lognormal(size=counts.sum()) * (rng.random(counts.sum()) < 0.8)
    yield (
        "counts",
        clone(policies).fit(X.iloc[:, :3], totals(counts, claims), n_jumps=counts),
    )

    counts = rng.poisson(means * rng.choice([0.2, 3], 160).repeat(6))
    sizes = rng.lognormal(0.5, 0.8, 40)[items].repeat(counts)
    units = totals(counts, np.ceil(sizes * rng.gamma(4, 0.25, counts.sum())))
    items = clone(policies).set_params(entity_column="item", time_column="month")
    yield "drift", clone(items).fit(X, units)

    past = months < 22
    items.set_params(n_jobs=1).fit(X[past], units[past])
    yield "updated", items.update(X[~past], units[~past])

    X["age"] = np.where(rng.random(960) < 0.1, np.nan, rng.integers(18, 80, 960))
    counts = rng.poisson(means * np.where(X["age"] < 30, 3, 1))
    paid = totals(counts, rng.lognormal(size=counts.sum()))
    policies.set_params(curves="auto")
    yield "curves", clone(policies).fit(X[["area", "age", "years"]], paid)
    policies.set_params(monotonic_cst={"age": -1})
    yield "monotone", policies.fit(X[["area", "age", "years"]], paid)

    rates = (
        X["years"]
        * rng.gamma(4, 0.5, 40).repeat(24)
        * rng.lognormal(0, 0.2, 24)[months]
    )
    demand, stock = (
        rng.poisson(rates * (1 + (months % 12 == 11))),
        rng.integers(2, 9, 960),
    )
    shelf = X[["years", "item", "month"]].assign(out=demand >= stock)
    model = sk.DecompoundingRegressor(
        exposure_column="years",
        entity_column="item",
        time_column="month",
        censored_column="out",
        freq="MS",
        seasons=[12],
    )
    yield "seasons", model.fit(shelf, np.minimum(demand, stock))


def models():
    spans = np.linspace(0.5, 2, 600)
    signed = make_compound_poisson(600, stats.norm(1, 1), random_state=0)
    noisy = make_compound_poisson(600, rate=0.4, drift=0.1, sigma=0.2, random_state=0)
    exposed = make_compound_poisson(600, stats.gamma(2), exposure=spans, random_state=0)
    yield "cof", sk.CoFEstimator().fit(load_horse_kicks().to_frame("total"))
    yield "chf", sk.ChFEstimator(fit_drift=True, fit_sigma=True).fit(noisy)
    yield "combined", sk.CombinedDecompounder(grid_spacing=0.5, time_step=2).fit(signed)
    returns = np.subtract(*np.random.default_rng(0).gamma(1.5, size=(2, 600)))
    yield "levy", sk.CombinedDecompounder(fit_drift=True, fit_sigma=True).fit(returns)
    yield "likelihood", sk.LikelihoodDecompounder().fit(load_horse_kicks())
    gamma = sk.LikelihoodDecompounder(family=stats.gamma)
    paid = make_compound_poisson(600, stats.gamma(2), random_state=0)
    yield "family", gamma.fit(paid.clip(max=8), censored=paid >= 8)
    yield "pedestal", sk.LikelihoodDecompounder(drift=0.1, sigma=0.2).fit(noisy)
    yield "regressor", regressor(spans)
    yield from frame_regressors()
    yield "exposure", sk.LikelihoodDecompounder().fit(exposed, exposure=spans)


if __name__ == "__main__":
    folder = Path(__file__).with_name(sk.__version__)
    folder.mkdir()  # a release's files are never rewritten
    for name, model in models():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=4))
        (folder / f"{name}.json").write_text(
            json.dumps(answers(model, name == "exposure")) + "\n"
        )
    model.levy_measure_.to_frame().to_csv(folder / f"{name}.csv", index=False)
