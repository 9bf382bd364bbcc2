"""Tell when new totals suit a regressor's shared laws so badly that a refit is due.

Each check counts the totals beyond a bound that a known share of them should pass, and
tests that count. It tolerates what normal errors half again as wide as predicted would
give, which is more than a season that the model was not told of usually does.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap

import numpy as np
from scipy import sparse, special, stats

from skdecompound._regression.checks.totals import LEVEL, some_rows
from skdecompound._regression.hidden.entities import LEAST_SHARE, EntityStates
from skdecompound._regression.predict.row_totals import row_quantiles
from skdecompound._regression.predict.rows import NewRows
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import Array

REFIT = (
    "A refit is due, as the shared laws no longer hold, unless the new rows' units or "
    "exposure are wrong."
)
_CHECKED_ROWS = 1000  # a budget of time
_TAILS = np.array([0.05, 0.005])
_TOLERATED = special.ndtr(special.ndtri(_TAILS) / 1.5)


def doubt_about_laws(before: NewRows, after: NewRows, totals: Array) -> Doubt | None:
    """Check rows that are sorted by entity and period, each given the earlier ones.

    They come twice: with the states before the update, and with those after it.
    """
    is_first = np.diff(after.entities, prepend=-1) > 0
    firsts, others = (
        some_rows(np.flatnonzero(own), _CHECKED_ROWS) for own in (is_first, ~is_first)
    )
    doubt = next(_doubts(before.take(firsts), totals[firsts]), None)
    if doubt or not len(others):
        return doubt
    return next(_doubts(_given_earlier(after.take(others)), totals[others]), None)


def _given_earlier(rows: NewRows) -> NewRows:
    """Give each row the state that the updated model had a period earlier, moved on."""
    states = rows.states
    if states.transition is None:
        return rows
    laws = states.at(rows.entities, rows.periods - 1)
    shares = (laws.shares @ states.transition).reshape(len(laws.shares), -1)
    last = sparse.csr_array(shares * (shares > LEAST_SHARE))
    states = EntityStates(replace(states.law, transition=None), last)
    return rows._replace(states=states, entities=laws.groups)


def _doubts(rows: NewRows, totals: Array) -> Iterator[Doubt]:
    if not _is_too_often(np.ones(len(totals)), _TOLERATED.min()):  # too few to tell
        return
    bounds = row_quantiles(rows, np.append(_TAILS, 1 - _TAILS), starmap).T
    lows, highs = np.split(bounds, 2)
    for side, passes in ("above", totals > highs), ("below", totals < lows):
        for tail, tolerated, own in zip(_TAILS, _TOLERATED, passes, strict=True):
            if _is_too_often(own, tolerated):
                yield Doubt(
                    "refit_due",
                    f"{own.mean():.0%} of the new totals lie {side} the bound that the "
                    f"model expected {tail:.1%} to pass. {REFIT}",
                )


def _is_too_often(events: Array, tolerated: float) -> bool:
    return bool(stats.binom.sf(events.sum() - 1, len(events), tolerated) < LEVEL)
