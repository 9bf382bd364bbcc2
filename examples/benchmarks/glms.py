"""The GLMs that a pricing team would fit to totals, on standardised features.

Each returns a function from features to the expected total per unit of exposure. The
ridge is in units of one row's log-likelihood, so that its pull fades with more rows.
"""

import numpy as np
from scipy import optimize
from sklearn.linear_model import GammaRegressor, TweedieRegressor

RIDGE = 10.0  # a normal prior with a deviation of about 0.3 on each effect


def tweedie(X, y, exposure, ridge=RIDGE):
    """Fit a GLM of power 1.5, to totals in units of their mean."""
    unit = y.sum() / exposure.sum()
    model = TweedieRegressor(
        power=1.5, link="log", alpha=ridge / len(y), solver="newton-cholesky"
    ).fit(X, y / exposure / unit, sample_weight=exposure)
    return lambda new: unit * model.predict(new)


def two_part(X, y, exposure, ridge=RIDGE):
    """Fit rates by a complementary log-log GLM of y > 0, and sizes by a gamma GLM.

    A row of mean count m that is not zero has m / (1 - exp(-m)) jumps on average. Its
    total over that number is its mean jump, and that number is its weight.
    """
    paid = y > 0

    def counts(rate):
        return exposure * np.exp(np.minimum(rate[0] + X @ rate[1:], 50))

    def objective(rate):
        m = counts(rate)
        chance = -np.expm1(-m[paid])
        scores = m.copy()
        scores[paid] *= 1 - 1 / chance
        value = m[~paid].sum() - np.log(chance).sum() + ridge / 2 * rate[1:] @ rate[1:]
        return value, np.append(scores.sum(), scores @ X + ridge * rate[1:])

    start = np.append(np.log(paid.sum() / exposure.sum()), np.zeros(X.shape[1]))
    rate = optimize.minimize(objective, start, jac=True, method="L-BFGS-B").x
    m = counts(rate)[paid]
    n_jumps = m / -np.expm1(-m)
    sizes = GammaRegressor(alpha=ridge / n_jumps.sum(), solver="newton-cholesky")
    sizes.fit(X[paid], y[paid] / n_jumps, sample_weight=n_jumps)
    return lambda new: np.exp(rate[0] + new @ rate[1:]) * sizes.predict(new)
