"""The one rule for numbering groups of rows."""

import numpy as np
import pandas as pd

from skdecompound._utils.typing import Array


def group_codes(*keys: Array, sort: bool = True) -> tuple[Array, Array]:
    """Number the distinct rows of some keys from zero, in the order of the keys.

    Return each row's code, and each group's first row. NaN is a value like any other,
    and comes last. Unsorted, they count in order of appearance, in half the time.
    """
    codes = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        own, values = pd.factorize(key, sort=sort, use_na_sentinel=False)
        if codes.any():  # numbering anew keeps the product from overflowing
            own = pd.factorize(codes * len(values) + own, sort=sort)[0]
        codes = own
    firsts = np.full(codes.max(initial=-1) + 1, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return codes, firsts


def run_starts(codes: Array) -> Array:
    """Return the first row of each run of equal codes, as ``reduceat`` takes them."""
    return np.flatnonzero(np.diff(codes, prepend=codes[:1] - 1))
