"""The design matrix, its terms and its products, against literal twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from skdecompound._regression.fit import design as module
from skdecompound._regression.fit.design import Design, block_product

containers = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


@pytest.mark.parametrize("n_levels", [3, 40])
@containers
def test_a_design_is_standard_and_leads_back_to_raw_units(container, n_levels):
    rng = np.random.default_rng(0)
    levels = np.eye(n_levels)[np.arange(200) % n_levels]
    weights = rng.uniform(1, 3, 200)
    days, rare = 20240100.0 + rng.integers(30, size=200), rng.poisson(0.3, 200)
    X = np.column_stack([days, np.full(200, 7), rare, levels])
    design = Design(container(X), weights)
    assert sparse.issparse(design.matrix) == (n_levels == 40)
    assert list(design.is_indicator) == [False, False, *[True] * n_levels]
    assert list(design.terms) == [0, 1, *[2] * n_levels]
    assert list(design.wide) == (list(range(3, 43)) if n_levels == 40 else [])
    assert_allclose(design.feature(1), rare)

    matrix, used = design.matrix @ np.eye(design.width), np.delete(X, 1, axis=1)
    centred = used - np.average(used, axis=0, weights=weights)
    standard = centred / np.sqrt(np.average(centred**2, axis=0, weights=weights))
    assert_allclose((matrix - design.shares @ matrix)[:, 1:], standard, atol=1e-8)

    point = rng.normal(size=design.width)
    raw = design.to_raw_units(point[:, None], [3 + np.arange(n_levels)])[:, 0]
    assert_allclose(raw[0] + X @ raw[1:], matrix @ point, atol=1e-7)
    assert raw[2] == 0
    assert weights @ levels @ raw[4:] == pytest.approx(0, abs=1e-8)


def test_terms_that_are_given_stay_whole_and_apart():
    rng, rows = np.random.default_rng(0), np.arange(60)
    flag = rows == 1  # it excludes the category's first level, by chance
    skewed, bends = rng.lognormal(0, 2, 60), rng.random((60, 4))
    X = np.column_stack([flag, np.eye(3)[rows % 3], skewed, bends])
    design = Design(X, np.ones(60), [np.arange(1, 4)], [[5, 6], [7, 8]])
    assert list(design.terms) == [0, 1, 1, 1, 2, 3, 3, 4, 4]
    assert list(np.flatnonzero(design.is_level)) == [1, 2, 3]
    assert list(np.flatnonzero(design.is_bend)) == [5, 6, 7, 8]
    kurtosis = stats.kurtosis(skewed, fisher=False)
    units = np.where(np.arange(9) == 4, np.sqrt(3 / kurtosis), X.std(axis=0))
    assert_allclose(design.units(), units)


@containers
@pytest.mark.parametrize("share", [0.1, 1])
def test_products_under_weights_of_either_sign(container, share, monkeypatch):
    monkeypatch.setattr(module, "_ROWS_AT_ONCE", 16)
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(50, 3)), rng.normal(1, 1, (2, 2, 50))
    X[5:, 0] = 0  # one column is sparse, and two are not
    weights = (weights + weights.swapaxes(0, 1)) * (rng.random(50) < share)
    expected = sum(np.kron(weights[..., i], np.outer(x, x)) for i, x in enumerate(X))
    assert_allclose(block_product(container(X), weights) @ np.eye(6), expected)
