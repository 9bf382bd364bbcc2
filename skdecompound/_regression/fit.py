"""Fit a regression by block coordinate descent on one objective.

With l the rows' log-likelihood (`likelihood`), summed over each entity's hidden states
(`marginal`), the objective is

    F = -l(coefficients, jump law, hidden law) + sum(precisions * coefficients**2) / 2.

One round improves each block in turn: the jump law (`jump_fit`, or `rounded`), the
hidden law (`_hidden`), and the coefficients (`newton`). The parts that the data may not
need are tested, and stay off unless they show: size effects (`errors`), and hidden
rates, drift and hidden sizes (`selection`).

F falls exactly in Newton's line search. The jump law's own fit reads an unblurred
likelihood, at draws of the hidden factors, so it lowers F only approximately.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdecompound._binning.request import Request
from skdecompound._fitting.estimate import Procedure
from skdecompound._hidden.drift import fitted_transition
from skdecompound._hidden.law import NO_FACTORS, HiddenLaw, fitted_masses
from skdecompound._hidden.occasions import Occasions
from skdecompound._regression.errors import Errors
from skdecompound._regression.jump_fit import JumpFit, fit_jumps, kind_of_totals
from skdecompound._regression.likelihood import Reach, RowLikelihood, bounded_exp
from skdecompound._regression.marginal import MarginalLikelihood, PseudoRows
from skdecompound._regression.newton import descend
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior
from skdecompound._regression.rounded import RoundedJumps
from skdecompound._regression.scaled import ScaledJumps
from skdecompound._regression.start import LogNormalJumps, first_log_rate
from skdecompound._typing import Array

Jumps = ScaledJumps | RoundedJumps

_FIRST_MARGIN, _MARGIN = 5.0, 1.0  # how far a predictor may move under one table
_FIRST_TOLERANCE, _TOLERANCE = 1.0, 0.1  # of Newton's steps, in standard errors
# A new jump law is not worth fitting if the slopes moved within their errors, or moved
# the predictors so little that a total's variance changes by about 0.2%.
_SETTLED_SLOPES, _SETTLED_PREDICTORS = 1.5, 0.04
_SETTLED_COUNT = 0.005  # a change in the log of the expected number of jumps
_FEWEST_ROWS = 400  # so that with few zeros, the count still settles to 2.5%
_SETTLED_GAIN = 1e-3  # in log-likelihood, for each non-zero total
_SIZE_LEVELS = 0.01, 0.001  # of their test; stricter where a lattice is at stake
_CLEAR_SIZES = 0.1  # a deviation of log size factors beyond what a wrong start invents
_MAX_SWITCHES = 2  # of size effects; more would only go back and forth
_FEW_UNITS = 8  # in the median jump; up to here, rounding is a large part of a jump
_MANY_JUMPS = 1000  # in a row; from here, it no longer shows in the total


class Settings(NamedTuple):
    """The user's checked parameters; pairs are for the rate and the size."""

    ridges: tuple[float | None, float | None]  # None is automatic
    variances: tuple[float | None, float | None]  # of the hidden factors; likewise
    request: Request
    procedure: Procedure
    max_rounds: int
    on_round: Callable[[], object]


class Regression:
    """The state of a fit.

    Attributes
    ----------
    coefficients : ndarray of shape (2, width), or (1, width) without size effects
    rows : RowLikelihood
        The table of ``jumps``, at the present size intercept.
    jump_fit : JumpFit
        The last fit of jumps that scale; it is out of date once they are rounded.
    occasions : Occasions
        Of ``hidden``; `selection` sets both, and neither is read before.
    first_transition : ndarray
        The simple chain that a free transition matrix starts from.
    """

    jumps: Jumps
    jump_fit: JumpFit
    rows: RowLikelihood

    def __init__(self, panel: Panel, settings: Settings) -> None:
        self.panel, self.settings = panel, settings
        self.prior = Prior(panel.design, settings.ridges)
        self.hidden = NO_FACTORS
        self.occasions = Occasions(np.zeros(1, dtype=int), None, np.ones(1))
        self.first_transition = np.ones((1, 1))
        self._drawn: tuple[HiddenLaw, Array, PseudoRows] | None = None
        self.kind = kind_of_totals(panel)
        self.n_rounds, self.settled, self._progress = 0, False, np.full(2, np.inf)
        n_shown = panel.weights @ (panel.totals != 0)
        # The rate is known no better than the share of zeros, or of the other totals.
        fewer = max(min(n_shown, panel.weights.sum() - n_shown), _FEWEST_ROWS)
        self.settled_gain = float(_SETTLED_GAIN * n_shown)
        # Half a standard error of the count, and at least one unit of log-likelihood.
        self._limits = max(0.5 / np.sqrt(fewer), _SETTLED_COUNT), self.settled_gain + 1
        self.size_errors: Errors | None = None  # with size effects, be they on or off

        has_slopes, size_ridge = panel.design.width > 1, settings.ridges[1]
        self._has_size_slopes = has_slopes and size_ridge != np.inf
        self.tests_sizes = has_slopes and size_ridge is None
        # Sums of a few exact amounts, or of the user's sizes, are left as they are.
        is_fixed = self.kind.is_discrete and settings.request.bounds_sizes
        self.may_scale = not (self.kind.has_only_amounts or is_fixed)
        self._switches = _MAX_SWITCHES * (self.may_scale or not self.tests_sizes)
        self.coefficients = np.zeros((1, panel.design.width))
        self.coefficients[0, 0] = first_log_rate(panel)
        self._fitted_at = self.coefficients  # where the jump law was last fitted

    @property
    def sizes_vary(self) -> bool:
        return len(self.coefficients) == 2

    @property
    def predictors(self) -> Array:
        return self.panel.predictors(self.coefficients)

    def marginal(self, rows: RowLikelihood | None = None) -> MarginalLikelihood:
        return MarginalLikelihood(
            self.panel, rows or self.rows, self.occasions, self.hidden
        )

    def reach(self, *proposed: HiddenLaw) -> Reach:
        """A table that only judges a proposal needs no room for Newton's steps."""
        margin = _MARGIN * (self._moves and not proposed)
        return Reach(self.predictors, (self.hidden, *proposed), margin)

    @property
    def _moves(self) -> bool:
        """Say whether Newton's method has work: free masses take an intercept's."""
        is_free = self.hidden.has_rates and self.settings.variances[0] is None
        return self.panel.design.width > 1 or not is_free

    def start(self) -> None:
        """Fit the coefficients under log-normal jumps, whose scale is free."""
        first, unit = LogNormalJumps.of(self.panel, self.predictors), self.kind.unit
        # A few units are too unlike log-normal jumps: `settle` sees to their sizes.
        sizes_vary = (
            self._has_size_slopes and np.exp(first.location) > _FEW_UNITS * unit
        )
        sizes_vary &= self.may_scale or not self.tests_sizes
        reach = Reach(self.predictors, (self.hidden,), _FIRST_MARGIN)
        self.rows = first.likelihood(self.panel, reach)
        self.coefficients = self.with_sizes()
        prior = self.prior
        if not sizes_vary:
            prior = Prior(self.panel.design, (self.settings.ridges[0], np.inf))
        self.coefficients = descend(
            self.marginal().terms,
            self.panel,
            self.coefficients,
            prior,
            _FIRST_TOLERANCE,
        ).coefficients[: 1 + sizes_vary]
        if sizes_vary and self.tests_sizes:
            spread = self.panel.design.spreads(self.coefficients)[1]
            if spread < _CLEAR_SIZES or not self._sizes_show(self.rows):
                self.coefficients = self.coefficients[:1]

    def round(self) -> None:
        """Improve each block once, if a round is left.

        The fit has settled if the slopes hardly moved, and neither did the expected
        count or the log-likelihood from the E-step before the new jump law to the one
        after it.
        """
        if self.n_rounds == self.settings.max_rounds:
            self.settled = False
            return
        self.n_rounds += 1
        self.refit_jumps()
        if not self.jumps.law.rate:  # no size on the grid can explain any total
            self.settled = True
            return
        before, self.settled = self.coefficients, True
        if self.hidden.masses.size > 1:
            progress = self._progress
            self.update_hidden()
            self.settled = bool(
                np.all(np.abs(self._progress - progress) < self._limits)
            )
        if self._moves:
            solution = descend(
                self.marginal().terms, self.panel, before, self.prior, _TOLERANCE
            )
            self.coefficients = solution.coefficients
            moves = self.panel.design.spreads(self.coefficients - before)
            is_close = (
                solution.distance < _SETTLED_SLOPES or moves.max() < _SETTLED_PREDICTORS
            )
            self.settled &= solution.converged and is_close
        self._fitted_at = before
        self.settings.on_round()

    def run_rounds(self, last: int) -> None:
        while not self.settled and self.n_rounds < min(last, self.settings.max_rounds):
            self.round()

    def settle(self) -> None:
        """Run rounds until one changes little, and the size effects stay on or off."""
        while True:
            self.run_rounds(self.settings.max_rounds)
            is_open = self.tests_sizes or self._has_size_slopes != self.sizes_vary
            if not (
                self.settled
                and self.jumps.law.rate
                and is_open
                and self._switch_size_effects()
            ):
                return

    def pseudo_rows(self) -> PseudoRows:
        if (
            self._drawn
            and self._drawn[0] is self.hidden
            and self._drawn[1] is self.coefficients
        ):
            return self._drawn[2]  # nothing has moved since the last E-step
        if self.hidden.masses.size > 1:
            return self.update_hidden()
        rows = np.arange(len(self.panel.totals))
        return PseudoRows(rows, self.predictors, self.panel.weights)

    def refit_jumps(self) -> None:
        """Fit the jump law at the mean log size factor, and tabulate it."""
        pseudo = self.pseudo_rows()
        offset = self._centre_sizes()
        pseudo.predictors[1] -= offset
        scaled = self.sizes_vary or self.hidden.has_sizes
        if scaled and self.n_rounds > 1 and isinstance(self.jumps, RoundedJumps):
            self.jumps = self.jumps.shifted(offset).refitted(self.panel, pseudo)
        else:
            request = replace(self.settings.request, exact_sizes=not scaled)
            fit = fit_jumps(self.panel, pseudo, request, self.settings.procedure)
            self.jumps = ScaledJumps(fit.law, self.kind.unit * scaled, fit.nil_ratio)
            self.jump_fit = fit
            if not fit.law.rate:
                return
            self.coefficients[0, 0] += np.log(fit.law.rate)
        self.rows = self.jumps.likelihood(self.panel, self.reach())

    def _centre_sizes(self) -> float:
        """Give the rows a mean log size factor of zero; return what they had."""
        offset = float(self.panel.design.shares @ self.predictors[1])
        self.coefficients = self.coefficients.copy()
        self.coefficients[1:, 0] -= offset
        return offset

    def keep_jump_law(self) -> None:
        """Centre the size factors once more, without a new fit of the jump law.

        The law takes their mean, unless it must stay on its lattice or on the user's
        grid. Then the intercepts go back to where the law's own fit left them.
        """
        is_free = self.sizes_vary and self.settings.request.is_automatic
        if is_free or isinstance(self.jumps, RoundedJumps):
            offset = self._centre_sizes()
            self.jumps, self.rows = (
                self.jumps.shifted(offset),
                self.rows.shifted(offset),
            )
        else:
            counts = [
                self.panel.weights @ bounded_exp(self.panel.predictors(coefficients)[0])
                for coefficients in (self._fitted_at, self.coefficients)
            ]
            self._centre_sizes()
            self.coefficients[0, 0] += np.log(counts[0] / counts[1])

    def update_hidden(self) -> PseudoRows:
        """Take a step of EM for the hidden law, and return draws from its E-step."""
        posterior = self.marginal().posterior(predictors := self.predictors, draws=True)
        rates = posterior.moments[0, self.occasions.of_rows]
        count = self.panel.weights @ (bounded_exp(predictors[0]) * rates)
        self._progress = np.array([np.log(count), posterior.log_likelihood])
        weights, variances = self.occasions.entity_weights, self.settings.variances
        masses = fitted_masses(self.hidden, posterior.given_first, weights, variances)[
            0
        ]
        self.hidden = replace(self.hidden, masses=masses)
        if self.hidden.transition is not None and variances[0] is None:
            transition = fitted_transition(
                self.hidden.transition, posterior.moves, self.first_transition
            )
            self.hidden = replace(self.hidden, transition=transition)
        self._drawn = self.hidden, self.coefficients, posterior.pseudo_rows
        return posterior.pseudo_rows

    def scalable_jumps(self) -> Jumps:
        """Return the present jumps in the form that suits them if sizes vary."""
        jumps, request = self.jumps, self.settings.request
        if not (isinstance(jumps, ScaledJumps) and jumps.law.unit):
            return jumps
        is_small = jumps.magnitudes().quantile(0.5) <= _FEW_UNITS * jumps.law.unit
        busiest = np.abs(self.panel.totals).max() / abs(jumps.mean(np.zeros(1))[0] or 1)
        busiest = min(
            busiest, np.exp(self.reach().log_means(self.panel.totals != 0)[1])
        )
        is_free = not request.bounds_sizes
        if (
            is_small
            and is_free
            and jumps.law.cell == jumps.law.unit
            and busiest < _MANY_JUMPS
        ):
            return RoundedJumps.like(jumps.law, jumps.nil_ratio)
        return jumps

    def table_for_sizes(self, jumps: Jumps, reach: Reach) -> RowLikelihood:
        if isinstance(jumps, ScaledJumps):
            return jumps.likelihood(self.panel, reach, for_sizes=True)
        return jumps.likelihood(self.panel, reach)

    def with_sizes(self) -> Array:
        """Return a copy of the coefficients, with size effects of zero if off."""
        return np.vstack([self.coefficients, 0 * self.coefficients])[:2]

    def errors(self, rows: RowLikelihood, coefficients: Array) -> Errors:
        marginal = MarginalLikelihood(
            self.panel, self.rows, self.occasions, self.hidden, rows
        )
        terms = marginal.terms(coefficients)
        return Errors.at(self.panel, coefficients, terms, deepcopy(self.prior))

    def _sizes_show(self, rows: RowLikelihood) -> bool:
        self.size_errors = self.errors(rows, self.with_sizes())
        return (
            self.size_errors.size_effects_p_value()
            < _SIZE_LEVELS[self.kind.is_discrete]
        )

    def _switch_size_effects(self) -> bool:
        """Keep them only if they show: without them, exact amounts stay exact."""
        rows = self.rows
        if self.jumps.scales and self.jumps.law.kind.is_discrete:
            rows = self.table_for_sizes(self.jumps, self.reach())
        is_wanted = not self.tests_sizes or self._sizes_show(rows)
        if is_wanted == self.sizes_vary or not self._switches:
            return False
        self._switches, self.settled = self._switches - 1, False
        if self.sizes_vary:
            self.keep_jump_law()
            self.coefficients = self.coefficients[:1]
            return True
        self.jumps, self.coefficients = self.scalable_jumps(), self.with_sizes()
        self.rows = self.table_for_sizes(self.jumps, self.reach())
        self.coefficients = descend(
            self.marginal().terms,
            self.panel,
            self.coefficients,
            self.prior,
            _FIRST_TOLERANCE,
        ).coefficients
        return True
