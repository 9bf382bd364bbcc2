"""scikit-learn's common checks of a regressor."""

import pytest
import sklearn
from sklearn.utils.estimator_checks import check_estimator
from support import untrusted

from skdecompound import DecompoundingRegressor


@untrusted
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_common_checks_run():
    # Under the tag of categories, this check subtracts a float from integers in place.
    broken = {"check_positive_only_tag_during_fit": "A fault of scikit-learn 1.6.0."}
    expected = broken if sklearn.__version__ == "1.6.0" else None
    results = check_estimator(DecompoundingRegressor(), expected_failed_checks=expected)
    assert sum(result["status"] == "passed" for result in results) > 50
