"""Learn the period factor's process from its readings, and keep the parts that show.

With z, B and N as in `hidden.periods`, and S the prior deviations of beta, the process
maximises the marginal likelihood L of the readings:

    -2 log L = log det N + log det H + z' inv(N) z - g' inv(H) g,
    H = I + S B' inv(N) B S,    g = S B' inv(N) z.

That alternates with Newton's steps for the mode of c, around which z is taken; a period
that is far off its smooth parts then gets the excess that makes it no freak. Each part
is tested against the fit without it. Where none shows, the factor is one.

A level that the entities' own drifts would explain is left to those. One series has no
others to show the scatter of its readings, so a factor on 1 / m is fitted as well.

B gains ``columns`` (n_periods, p) for what other terms of the model can explain. Their
priors are wide, so the factor takes only the rest, and nothing is counted twice.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from skdecompound._regression.fit.model import Shared
from skdecompound._regression.fit.readings import residuals, stretches
from skdecompound._regression.hidden.periods import (
    MOST_PRECISION,
    PeriodFactor,
    Process,
    Smoother,
)
from skdecompound._utils.typing import TINY, Array

# The free parameters, by name and by the length of their season, if any.
Values = dict[tuple[str, float], float]
_STEP, _MEMORY = ("step", 0.0), ("memory", 0.0)  # the level's variance is half of both
_SHOCK, _NOISE = ("shock", 0.0), ("noise", 0.0)  # the second is a factor on 1 / m

_LEVEL = 0.05  # of each part's test
_TOLERANCE = 0.1  # a gain in log L, or a step of a mode, that no longer matters
_HOPE = 4  # a climb that slows down has at most so many times its last gain to come
_NEARBY, _MOST_NEWTON_STEPS = 1e-5, 4
_OWN_DEVIATIONS = 2.0  # by which a shared level passes what own drifts would leave
# A variance runs from what no data show to shut or open. A memory of under two periods
# is a shock, and a long one a random walk.
_VARIANCES = 1e-9, 25.0
_BOUNDS = {"decay": (0.02, 1.0), "memory": (2.0, 1e4)}


def learned(
    factor: PeriodFactor, shared: Shared, columns: Array, own_drift: float
) -> PeriodFactor:
    """Return the factor with its process.

    ``own_drift`` is that of `Readings`. It is infinite if the readings count as those
    of one series, whose level is its own and whose scatter is still to be found.
    """
    modes = np.log((factor.observed + 1) / (factor.expected + 1))
    factor = replace(factor, modes=modes, excesses=np.zeros(len(modes)))
    variance = float(np.clip(modes.var() / 4, *_VARIANCES))
    memory = np.sqrt(len(factor.periods)) + _BOUNDS["memory"][0]
    values = {_STEP: variance / memory, _MEMORY: memory}
    values |= {_SHOCK: variance} if shared.shock is None else {}
    noise = {_NOISE: 1.0} if own_drift == np.inf else {}
    for length in shared.seasons:
        values |= {("size", length): variance, ("decay", length): 1 / 2}

    # The first fit finds the modes and the freaks, and the second is made around them.
    values = _maximum(factor, columns, values | noise)[0]
    factor = _adopted(factor, columns, values)
    values, best = _maximum(factor, columns, values | noise)
    parts = [{("size", n), ("decay", n)} for n in shared.seasons if not shared.is_given]
    for part in *parts, {_STEP, _MEMORY}, {_SHOCK}:
        if part <= values.keys():
            goal = best - special.chdtri(len(part), _LEVEL) / 2
            fewer = {key: value for key, value in values.items() if key not in part}
            fewer, reached = _maximum(factor, columns, fewer, goal)
            values, best = (fewer, reached) if reached > goal else (values, best)
    factor = _adopted(factor, columns, values)

    # What is not shared is left to the effects, and to the entities' own rates.
    law = factor.posterior(factor.periods, columns)
    is_own = law.levels.var() <= _OWN_DEVIATIONS**2 * own_drift
    left = law.others + is_own * law.levels
    return replace(
        factor,
        process=factor.process._replace(level=factor.process.level * (not is_own)),
        expected=factor.expected * np.exp(left),
        modes=factor.modes - left,
    )


def settled(factor: PeriodFactor, columns: Array | None = None) -> PeriodFactor:
    """Find the modes and the excesses, under the factor's own process."""
    for _ in range(_MOST_NEWTON_STEPS):
        law = factor.posterior(factor.periods, columns)
        means = factor.expected * np.exp(law.means + law.others - law.shocks)
        white = factor.process.shock + 1 / means.clip(TINY**0.5, MOST_PRECISION)
        errors = residuals(factor.observed, means) / np.sqrt(means * white + TINY)
        factor = replace(factor, excesses=(stretches(errors) - 1) * white)
        law = factor.posterior(factor.periods, columns)
        factor, before = replace(factor, modes=law.means + law.others), factor.modes
        if np.abs(factor.modes - before).max() < _TOLERANCE:
            break
    return factor


def _adopted(factor: PeriodFactor, columns: Array, values: Values) -> PeriodFactor:
    noise = values.get(_NOISE, 1.0)
    factor = replace(
        factor,
        process=_process(factor, values),
        observed=factor.observed / noise,
        expected=factor.expected / noise,
    )
    return settled(factor, columns)


def _process(factor: PeriodFactor, values: Values) -> Process:
    seasons = tuple(length for name, length in values if name == "size")
    memory = values.get(_MEMORY, 1.0)
    return Process(
        values.get(_STEP, 0.0) * memory / 2,
        memory,
        values.get(_SHOCK, (factor.given_shock or 0.0) ** 2),
        seasons,
        tuple(values["size", length] for length in seasons),
        tuple(values["decay", length] for length in seasons),
    )


def log_likelihood(
    factor: PeriodFactor, columns: Array, start: Values
) -> Callable[[Array], float]:
    """Return log L, less a constant, by the logs of the parameters in ``start``."""
    readings, precisions = factor.linearised()
    waves = _process(factor, start).waves(factor.periods)
    terms = np.column_stack([waves, columns, readings])
    ones, identity = np.ones(columns.shape[1] + 1), np.eye(terms.shape[1])

    @lru_cache(maxsize=len(start))  # a season's parameters change none of this
    def products(process: Process, noise: float) -> tuple[Array, float]:
        errors = np.maximum(noise / precisions, 1 / MOST_PRECISION)
        weights = 1 / (process.shock + factor.excesses + errors)
        smoother = Smoother(process, factor.periods, weights)
        return (terms.T * weights) @ smoother.rests(terms), smoother.log_det()

    def at(logs: Array) -> float:
        values = dict(zip(start, np.exp(logs).tolist(), strict=True))
        process = _process(factor, values)
        gram, log_det = products(Process(*process[:3]), values.get(_NOISE, 1.0))
        scales = np.append(process.deviations(), ones)
        # With z as a last column, the last pivot is the quadratic form, plus one.
        root = np.linalg.cholesky(gram * scales * scales[:, None] + identity).diagonal()
        return float(-(log_det + root[-1] ** 2) / 2 - np.log(root[:-1]).sum())

    return at


def _maximum(
    factor: PeriodFactor, columns: Array, start: Values, goal: float = -np.inf
) -> tuple[Values, float]:
    """Climb from ``start``, while that gains and there is hope of the goal."""
    at, logs = log_likelihood(factor, columns, start), np.log(list(start.values()))
    reached = [at(logs)]
    if not start:
        return start, reached[0]

    def loss(logs: Array) -> tuple[float, Array]:
        here, nearby = at(logs), logs + _NEARBY * np.eye(len(logs))
        return -here, (here - np.array([at(each) for each in nearby])) / _NEARBY

    def stop_if_idle(intermediate_result: optimize.OptimizeResult) -> None:
        reached.append(-intermediate_result.fun)
        gain = reached[-1] - reached[-3] if len(reached) > 2 else np.inf
        if gain < _TOLERANCE or reached[-1] + _HOPE * gain < goal:
            raise StopIteration

    found = optimize.minimize(
        loss,
        logs,
        jac=True,
        method="L-BFGS-B",
        bounds=np.log([_BOUNDS.get(name, _VARIANCES) for name, _ in start]),
        callback=stop_if_idle,
        options={"gtol": _TOLERANCE},
    )
    return dict(zip(start, np.exp(found.x).tolist(), strict=True)), -found.fun
