"""Blocks of like entities."""

import numpy as np

from skdecompound._regression.hidden.windows import blocks_of_like_windows


def test_blocks_hold_every_entity_once_and_inside_its_window():
    rng = np.random.default_rng(0)
    lows = rng.integers([[20], [200]], size=(2, 3000))
    windows = np.stack([lows, lows + rng.integers(1, [[8], [40]], (2, 3000))], axis=1)
    loads, seen, entries = np.full(3000, 50), [], []
    for entities, window in blocks_of_like_windows(windows, loads, loads):
        seen.append(entities)
        for own, (low, high) in zip(window, windows[..., entities], strict=True):
            assert own.start == low.min() and own.stop == high.max()
        entries.append(50 * len(entities) * np.empty((30, 240))[window].size)
    assert np.array_equal(np.sort(np.concatenate(seen)), np.arange(3000))
    assert max(entries) <= 2**22
    assert sum(entries) < 0.25 * loads.sum() * 27 * 239
