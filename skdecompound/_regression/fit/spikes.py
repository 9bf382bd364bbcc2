"""Find huge totals that belong to a few entities, or to a launch, and not to all.

A rare huge total is part of the shared jump law if any entity might have had it at any
time. So its size alone proves nothing, and a heavy tail is never cut. What counts is
where such totals fall.

A *drop* is the log ratio of a non-zero total to its entity's next one. It is free of
the entity's scale, and a change of level gives just one. Under a shared law, the k
largest drops fall on the rows at random. Two tests ask if they do, each at its best k.

- Launch fills. Entities' first totals are the share f of the rows, so the number of
  them among the k is binomial (k, f). One fill never passes that test. So a total that
  is huge beside all the n others of a long history is tested too: it is the first with
  a chance of 1 / n.
- Bulk orders. The k lie in m of the n entities, which have the share s of the rows.
  Some m entities hold them all with a chance of at most choose(n, m) * s**k. Jumps with
  a finite mean have a tail index above one, so j of the drops pass the next largest by
  g with a chance of at most exp(-j * g). That counts only for an entity's repeats,
  j = k - m, since one large claim each is what a shared law gives.

A total of many jumps hardly drops. So s is also taken with each entity weighted by its
share of zeros, and the larger is used: a few slow items among busy ones are not odd.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.inputs.labels import listed, named
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.typing import TINY, Array

_LEVEL = 0.01  # of each test
_LONG = 20  # totals; one of so many is the first with a chance of 5%, that test's level
_LEAST_DROP = np.log(10)  # only a total of another order of magnitude is huge
_FEW = 0.25  # of the rows; entities that hold more are no exception to a shared law


class Spikes(NamedTuple):
    """Which rows are launch fills, and which are of entities with bulk orders."""

    is_fill: Array
    is_odd: Array

    @classmethod
    def of(cls, panel: Panel) -> "Spikes":
        rows, drops = _drops(panel)
        owners, is_fill = panel.owners[rows], np.zeros(len(panel.totals), bool)
        top = np.flatnonzero(drops > _LEAST_DROP)
        top = top[np.argsort(-drops[top], kind="stable")]
        is_first = np.diff(owners, prepend=-1) > 0
        fills = np.union1d(_fills(is_first, top), _lone(panel, rows, is_first, top))
        is_fill[rows[fills]], top = True, top[~np.isin(top, fills)]
        n_rows = np.bincount(owners, minlength=panel.owners[-1] + 1)
        zeros = np.bincount(panel.owners, panel.totals == 0) / np.bincount(panel.owners)
        odd = _odd_entities(owners[top], drops[top], n_rows, zeros)
        return cls(is_fill, np.isin(panel.owners, odd))

    def doubts(self, panel: Panel, labels: Array) -> Iterator[Doubt]:
        """Tell the user what was left out, and whose it is."""
        if self.is_fill.any():
            entities = panel.owners[self.is_fill]
            yield Doubt(
                "launch_fills",
                f"{len(entities)} first total(s) are many times those that follow, as "
                f"when a launch fills a shelf: see {_names(labels, entities)}. They "
                "were left out, so no forecast holds such a total. Plan for it apart, "
                "and give its row a weight of zero.",
                {"entities": entities},
            )
        if self.is_odd.any():
            entities = np.unique(panel.owners[self.is_odd])
            yield Doubt(
                "bulk_orders",
                f"The totals of {_names(labels, entities)} leap by far more than the "
                "others', as when a trade customer orders in bulk. They were kept out "
                "of the shared laws, so the others are safe, but their own forecasts "
                "may miss the large totals. Fit such entities apart, or make the bulk "
                "orders an entity of their own.",
                {"entities": entities},
            )


def _drops(panel: Panel) -> tuple[Array, Array]:
    """Return the rows that have a drop, and its size. Refunds are passed over."""
    signs = np.sign(panel.exact)
    rows = np.flatnonzero(signs * signs.sum() > 0)
    counts = panel.counts[rows]
    drops = -np.diff(np.log(np.abs(panel.totals[rows]) / np.fmax(counts, 1)))
    # Fewer jumps explain a drop: as counted, or else as a shorter exposure may have.
    drops += np.diff(np.log(panel.exposures[rows])).clip(max=0) * np.isnan(counts[:-1])
    has_next = np.diff(panel.owners[rows]) == 0
    return rows[:-1][has_next], drops[has_next]


def _fills(is_first: Array, top: Array) -> Array:
    """Return the first totals among the largest drops, if they are too many."""
    if not len(top):
        return top
    k = np.arange(1, len(top) + 1)
    logs = stats.binom.logsf(is_first[top].cumsum() - 1, k, is_first.mean())
    found = top[: logs.argmin() + 1]
    return found[is_first[found] & (logs.min() < np.log(_LEVEL / len(top)))]


def _lone(panel: Panel, rows: Array, is_first: Array, top: Array) -> Array:
    """Return the first totals among those that dwarf a long history, if too many."""
    sizes, owners = np.abs(panel.exact), panel.owners[rows[top]]
    largest = pd.Series(sizes).groupby(panel.owners).transform("max").to_numpy()
    is_near = sizes * np.exp(_LEAST_DROP) >= largest
    n, n_near = (np.bincount(panel.owners, own)[owners] for own in (sizes > 0, is_near))
    is_lone = is_near[rows[top]] & (n_near == 1) & (n > _LONG)
    found = top[is_lone & is_first[top]]
    chance = stats.poisson.sf(len(found) - 1, np.sum(1 / n[is_lone]))
    return found if chance < 1 / _LONG else found[:0]


def _odd_entities(owners: Array, drops: Array, n_rows: Array, zeros: Array) -> Array:
    """Return those that hold too many of the largest drops, which come in order."""
    if not len(owners):
        return owners
    is_new = ~pd.Index(owners).duplicated()
    n, k, m = len(n_rows), np.arange(1, len(owners) + 1), is_new.cumsum()
    weights = np.array([n_rows, n_rows * zeros])
    held = (weights[:, owners] * is_new).cumsum(axis=1)
    shares = np.max(held / (weights.sum(axis=1, keepdims=True) + TINY), axis=0)
    log_choices = -np.log(n + 1) - special.betaln(m + 1, n - m + 1)
    gaps = -np.diff(drops, append=_LEAST_DROP)
    logs = log_choices + k * np.log(shares) - (k - m) * gaps
    best = logs.argmin()
    if logs[best] > np.log(_LEVEL) or shares[best] > _FEW:
        return owners[:0]
    # An entity with one of the lesser drops may only lie among the odd ones' by chance.
    repeated = owners[: best + 1][~is_new[: best + 1]]
    return np.union1d(repeated, owners[: best // 2 + 1])


def _names(labels: Array, entities: Array) -> str:
    return listed(named(labels, entity) for entity in entities)
