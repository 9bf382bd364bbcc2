"""The regressor on raw DataFrames, with columns for exposure, entity and time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound.datasets import make_compound_poisson

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "area": RNG.choice(["A", "B", None], 4000, p=[0.6, 0.3, 0.1]),
        "zone": pd.Categorical(RNG.integers(1, 4, 4000)),
        "urban": RNG.random(4000) < 0.4,
        "age": pd.cut(RNG.uniform(18, 80, 4000), [18, 30, 80]),
        "years": RNG.uniform(0.05, 1, 4000),
        "policy": RNG.integers(500, size=4000),
    }
)
RATES = np.exp(0.6 * (FRAME["area"] == "B") - 0.5 * (FRAME["zone"] == 2))
RATES *= RNG.gamma(2, 0.5, 500)[FRAME["policy"]]
PAID = make_compound_poisson(
    4000, stats.gamma(2), exposure=RATES * FRAME["years"], random_state=0
)
FEATURES = FRAME.drop(columns=["years", "policy"])
MODEL = DecompoundingRegressor(exposure_column="years", entity_column="policy")
MODEL.fit(FRAME, PAID)


def test_levels_are_named_and_measured_from_their_average():
    effects = MODEL.summary()["coef"]
    assert list(effects.index[:7]) == [
        *["area[A]", "area[B]", "area[nan]"],
        *["zone[1]", "zone[2]", "zone[3]", "urban"],
    ]
    assert effects["area[B]"] - effects["area[A]"] == pytest.approx(0.6, abs=0.12)
    assert effects["zone[2]"] - effects["zone[3]"] == pytest.approx(-0.5, abs=0.15)
    with pytest.warns(ReliabilityWarning, match="did not see"):
        new = np.log(MODEL.predict_rate(FRAME.assign(area="Z")))
    assert new.mean() == pytest.approx(np.log(MODEL.predict_rate(FRAME)).mean())


def test_columns_stand_for_their_arguments():
    given = {"exposure": FRAME["years"], "entity": FRAME["policy"]}
    plain = DecompoundingRegressor().fit(FEATURES, PAID, **given)
    np.testing.assert_allclose(MODEL.predict(FRAME), plain.predict(FEATURES, **given))
    assert MODEL.score(FRAME, PAID) == pytest.approx(
        plain.score(FEATURES, PAID, **given)
    )
    np.testing.assert_allclose(
        MODEL.predict(FRAME, exposure=1) * FRAME["years"], MODEL.predict(FRAME)
    )
    with pytest.raises(ValueError, match="Both exposure and exposure_column"):
        MODEL.fit(FRAME, PAID, exposure=FRAME["years"])


def test_scorers_and_cross_val_predict_keep_the_exposure():
    model, rows = (
        DecompoundingRegressor(exposure_column=-1, dispersion=0),
        FRAME.iloc[:, :-1],
    )
    found = cross_val_predict(model, rows, PAID, cv=2)
    assert found.sum() == pytest.approx(PAID.sum(), rel=0.03)
    scores = cross_val_score(
        model, rows, PAID, cv=2, scoring="neg_mean_poisson_deviance"
    )
    test = next(KFold(2).split(rows))[1]
    assert -scores[0] == pytest.approx(
        mean_tweedie_deviance(PAID[test], found[test], power=1)
    )


def test_zero_exposure_is_ignored_and_predicts_zero():
    idle = FRAME[:50].assign(years=0.0, area="only here", policy=-1)
    model = DecompoundingRegressor(**MODEL.get_params())
    model.fit(pd.concat([idle, FRAME]), np.append(np.zeros(50), PAID))
    np.testing.assert_allclose(model.summary(), MODEL.summary())
    assert (
        not model.predict(idle).any() and not model.predict_quantile(idle, 0.99).any()
    )
    np.testing.assert_allclose(model.score_samples(idle, np.zeros(50)), 0, atol=1e-3)


def test_labels_of_another_type_are_not_silently_unknown():
    with pytest.warns(ReliabilityWarning, match="type"):
        MODEL.predict(FRAME.assign(policy=FRAME["policy"].astype(str)))


def test_too_many_levels_are_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"limit is 3,000.*'id'.*entity"):
        DecompoundingRegressor().fit(FEATURES.assign(id=FRAME.index.astype(str)), PAID)
