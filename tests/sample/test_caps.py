import numpy as np
import pytest

from skdecompound._sample.amounts import is_cap

SIZES = np.array([10.0, 50.0, 100.0, 400.0])


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("counts", "spill", "expected"),
    [
        ([500, 500, 40, 0.2], 0, True),
        ([500, 500, 2, 0], 0, False),  # a tie
        ([0, 0, 2000, 30], 0, False),  # a fee, and 1.5% of larger losses
        ([500, 500, 40, 15], 0.5, True),  # what a rough estimate may have spilled
        ([50, 50, 400, 150], 0.5, False),  # too large a share of all jumps
    ],
)
def test_a_cap_is_a_heap_with_nothing_beyond(side, counts, spill, expected):
    sizes, counts = side * SIZES, np.array(counts, dtype=float)
    assert is_cap(sizes[2:3], counts[2:3], sizes, counts, spill)[0] == expected
