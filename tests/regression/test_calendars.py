"""The regressor plans for the periods that its dates or ``freq`` say."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.offsets import CustomBusinessDay

from skdecompound import DecompoundingRegressor, ReliabilityWarning

N_ITEMS, N_PERIODS = 5, 24


def fitted(dates, exposure=None, **settings):
    item, period = np.indices((N_ITEMS, N_PERIODS)).reshape(2, -1)
    sold = np.random.default_rng(0).poisson(1.0, item.size)
    model = DecompoundingRegressor(**settings)
    return model.fit(None, sold, exposure=exposure, entity=item, time=dates[period])


def coming(model, n_periods):
    return model.predict_ahead(n_periods).loc[0].index


@pytest.mark.parametrize("is_given", [False, True])
def test_closed_days_are_not_planned(is_given):
    holidays = ["2024-01-30"] * is_given
    freq = CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat", holidays=holidays)
    dates = pd.date_range("2024-01-01", periods=N_PERIODS + 8, freq=freq)
    model = pickle.loads(pickle.dumps(fitted(dates, freq=freq if is_given else None)))
    assert model.freq_ == freq
    assert coming(model, 8).tolist() == dates[N_PERIODS:].tolist()


def test_dates_that_fit_no_offset_draw_a_warning():
    weeks = np.resize([4, 4, 5], N_PERIODS).cumsum()
    with pytest.warns(ReliabilityWarning, match="freq"):
        model = fitted(pd.Timestamp("2021-01-02") + pd.to_timedelta(7 * weeks, "D"))
    assert model.freq_ is None


def test_freq_needs_time():
    with pytest.raises(ValueError, match="no time was given"):
        DecompoundingRegressor(freq="D").fit(None, [0, 1, 2])


@pytest.mark.filterwarnings("ignore:This model was fitted with exposure")
def test_a_period_without_exposure_moves_time_on():
    dates = pd.date_range("2021-01-01", periods=N_PERIODS + 2, freq="MS")
    model, items = fitted(dates, exposure=1.0), np.arange(N_ITEMS)
    before = model.predict(None, 1.0, items, dates[-1])
    model.update(None, 0 * items, exposure=0.0, entity=items, time=dates[-2])
    assert coming(model, 1)[0] == dates[-1]
    np.testing.assert_allclose(model.predict(None, 1.0, items), before)


def test_a_freq_that_is_shorter_than_every_gap_is_named():
    months = pd.date_range("2024-01-01", periods=N_PERIODS, freq="MS")
    with pytest.warns(ReliabilityWarning, match="fewer than 28 periods of freq='D'"):
        fitted(months, freq="D")
