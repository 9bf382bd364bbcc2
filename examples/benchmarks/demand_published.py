"""The regressor under two published protocols, on the panels in a folder.

The rivals' figures are as their authors printed them; they are not run here. A forecast
of all zeros is scored too, to compare this protocol with the published one.
"""

import argparse
from pathlib import Path

import numpy as np
from common import show, watched
from panels import pinball, split

GIFT_LEVELS = np.arange(1, 10) / 10
GIFT_PANELS = {"car_parts": 12, "hospital": 12}
TWEEDIE_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
TWEEDIE_PANELS = {"auto_parts": 6, "car_parts": 6, "raf_parts": 12}


def gift_eval(quantiles, case, held_out):
    """Return twice the summed pinball loss, over the summed demand."""
    return 2 * pinball(quantiles, held_out, GIFT_LEVELS).sum() / held_out.sum()


def tweedie_gp(quantiles, case, held_out):
    """Return the mean pinball loss, over each item's mean change if it has any."""
    scales = np.abs(np.diff(case.history)).mean(axis=1)
    losses = pinball(quantiles, held_out, TWEEDIE_LEVELS).mean(axis=1)
    return np.mean(losses[scales > 0] / scales[scales > 0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for loss, levels, panels in (
        (gift_eval, GIFT_LEVELS, GIFT_PANELS),
        (tweedie_gp, TWEEDIE_LEVELS, TWEEDIE_PANELS),
    ):
        rows = []
        for name, lead in panels.items():
            case, held_out = split(folder, name, lead, keeps_unsold=True)
            ours = case.quantiles(watched(case.fit)[0], levels)
            rows.append((name, *(loss(q, case, held_out) for q in (ours, 0 * ours))))
        show(loss.__name__, rows, ["panel", "regressor", "all zeros"])


if __name__ == "__main__":
    main()
