"""Jump laws of several parts, with random shares and sizes, for forecasts.py.

Each of MIXTURES takes a generator, and returns a function ``draw(rng, n)`` of n jumps.
"""

import numpy as np


def mixed(shares, parts):
    def draw(rng, n):
        counts = rng.multinomial(n, np.divide(shares, np.sum(shares)))
        jumps = [part(rng, count) for part, count in zip(parts, counts, strict=True)]
        return rng.permutation(np.concatenate(jumps))

    return draw


def fee(size):
    return lambda rng, n: np.full(n, np.round(size, 1))


def hump(mean, shape):
    return lambda rng, n: rng.gamma(shape, mean / shape, n)


def pareto(least, index):
    return lambda rng, n: least * (1 + rng.pareto(index, n))


def log_normal(median, spread, cap=np.inf):
    return lambda rng, n: np.minimum(median * rng.lognormal(0, spread, n), cap)


def three_humps(rng):
    means = np.cumprod([1, *rng.uniform(3, 8, 2)])
    shares = np.cumprod([1, *rng.uniform(0.1, 0.5, 2)])
    return mixed(shares, [hump(mean, rng.uniform(5, 40)) for mean in means])


def fees_hump_and_tail(rng):
    parts = [fee(1), fee(rng.uniform(2, 4)), hump(rng.uniform(4, 10), 10)]
    tail = pareto(rng.uniform(5, 20), rng.uniform(1.5, 3))
    return mixed(
        [1, 0.5, rng.uniform(0.1, 0.5), rng.uniform(0.02, 0.1)], [*parts, tail]
    )


def heap_in_a_tail(rng):
    parts = [pareto(1, rng.uniform(1.5, 2.5)), hump(rng.uniform(4, 12), 100)]
    parts.append(fee(rng.uniform(4, 12)))
    return mixed([1, *rng.uniform(0.02, 0.1, 2)], parts)


def three_limits(rng):
    caps = np.round(np.cumprod(rng.uniform(1.5, 3, 3)), 1)
    spread = rng.uniform(1.2, 1.8)
    return mixed([1, 1, 1], [log_normal(1, spread, cap) for cap in caps])


def refunds_and_losses(rng):
    refund = hump(rng.uniform(2, 6), 20)
    parts = [lambda rng, n: -refund(rng, n), hump(1, 3), hump(rng.uniform(4, 8), 20)]
    tail = pareto(8, rng.uniform(1.8, 3))
    return mixed([0.2, 1, rng.uniform(0.05, 0.2), rng.uniform(0, 0.05)], [*parts, tail])


def five_parts(rng):
    sizes = np.cumprod([1, *rng.uniform(1.5, 4, 4)])
    parts = [
        (
            fee(size),
            hump(size, rng.uniform(3, 40)),
            log_normal(size, rng.uniform(0.3, 1)),
            pareto(size, rng.uniform(1.5, 3)),
        )[rng.integers(4)]
        for size in sizes
    ]
    return mixed(np.cumprod([1, *rng.uniform(0.2, 0.8, 4)]), parts)


MIXTURES = [
    three_humps,
    fees_hump_and_tail,
    heap_in_a_tail,
    three_limits,
    refunds_and_losses,
    five_parts,
]
