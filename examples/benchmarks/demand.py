"""Quantile forecasts of demand on real panels, beside three rivals.

Each of a panel's last lead times is forecast from all that came before it, without the
items that had sold nothing by then. The figures are means over those origins.
"""

import argparse
from pathlib import Path

import numpy as np
from common import show, watched
from demand_rivals import LEVELS, bootstrap, smoothing, trees
from panels import PANELS, pinball, split


def regressor(case):
    model = case.fit()
    sums = case.quantiles(model, LEVELS, cumulative=True)
    return case.quantiles(model, LEVELS), sums[..., -1]


def figures(method, case, held_out):
    """Return the losses, in units of the demand at each item's past mean, and more."""
    (single, total), seconds, warned = watched(method, case)
    for message in warned:
        print(f"{method.__name__}: {message}")
    mean, sums = case.history.mean(axis=1), held_out.sum(axis=1)
    return (
        np.mean(pinball(single, held_out, LEVELS) / mean[:, None]),
        np.mean(pinball(total, sums, LEVELS) / mean) / case.lead,
        np.mean(sums > total[LEVELS == 0.95]),
        seconds,
    )


def compare(folder, name, n_origins):
    cases = [split(folder, name, earlier=origin) for origin in range(n_origins)]
    methods = bootstrap, smoothing, trees, regressor
    table = np.mean([[figures(m, *case) for m in methods] for case in cases], axis=0)
    ratios = table[:, :2] / table[:-1, :2].min(axis=0)
    table[:, -1] /= table[methods.index(trees), -1]
    rows = [
        (m.__name__, *a, *b) for m, a, b in zip(methods, table, ratios, strict=True)
    ]
    columns = ["method", "period", "sum", "sums above 95%", "time / trees"]
    show(name, rows, [*columns, "period / best rival", "sum / best rival"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*", default=PANELS)
    parser.add_argument("--origins", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.panels:
        # The first origin keeps at least two lead times of history.
        case = split(arguments.folder, name)[0]
        most = case.history.shape[1] // case.lead - 1
        compare(arguments.folder, name, min(arguments.origins, most))


if __name__ == "__main__":
    main()
