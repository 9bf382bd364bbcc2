"""scikit-learn's common checks of a regressor."""

import pytest
from sklearn.utils.estimator_checks import check_estimator
from support import untrusted

from skdecompound import DecompoundingRegressor


@untrusted
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_common_checks_run():
    results = check_estimator(DecompoundingRegressor())
    assert sum(result["status"] == "passed" for result in results) > 50
