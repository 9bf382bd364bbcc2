import numpy as np
import pytest

from skdecompound._utils.groups import group_codes, run_starts


@pytest.mark.parametrize("n_rows", [0, 1, 300])
@pytest.mark.parametrize("n_keys", [1, 3])
def test_codes_are_those_of_the_sorted_distinct_rows(n_rows, n_keys):
    keys = np.random.default_rng(0).choice([-1.5, 0, 2, np.nan], (n_keys, n_rows))
    rows = list(map(tuple, np.nan_to_num(keys.T, nan=np.inf)))
    distinct = sorted(set(rows))
    codes, firsts = group_codes(*keys)
    assert codes.tolist() == [distinct.index(row) for row in rows]
    assert firsts.tolist() == [rows.index(row) for row in distinct]


def test_runs_start_where_the_code_changes():
    assert run_starts(np.array([-1, -1, 0, 4, 4, 0])).tolist() == [0, 2, 3, 5]
    assert run_starts(np.array([], int)).tolist() == []
