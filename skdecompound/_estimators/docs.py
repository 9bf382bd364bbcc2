"""Docstring sections that several estimators share."""

import re
from textwrap import indent
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "grid": """\
time_step : float, default=1.0
    The time span of one total. Rates and masses are per unit of time.
grid_spacing : float or "auto", default="auto"
    The distance between neighbouring atoms, which are its non-zero multiples.
    Auto takes the totals' own lattice if they have one, and otherwise a
    resolution that suits their number and spread.
support : (float, float) or "auto", default="auto"
    The range of jump sizes. Auto covers the totals. Unless both this and the
    spacing are given, atoms thin out along a long tail.
grid : array-like, default=None
    Atom positions, regular or not, in place of ``grid_spacing`` and ``support``.""",
    "triplet": """\
fit_drift : bool, default=False
    Whether to estimate a steady drift.
fit_sigma : bool, default=False
    Whether to estimate a Brownian part. It is zero if one exact value makes up
    a tenth of the totals, unless they look like noise around zero that was rounded.
min_jump : float or "auto", default="auto"
    No atom is nearer to zero than this; smaller moves count in the drift and the
    Brownian part. Without a Brownian part, auto sets no limit. With one, it is 2.5
    deviations of a step's noise, or less if the totals show smaller jumps, down to
    zero: see ``min_jump_``.""",
    "known": """\
drift, sigma : float, default=None
    The drift and the Brownian deviation per unit of time, if they are known, as
    from a blank run. Each takes the place of ``fit_drift`` or ``fit_sigma``. Under
    noise, auto then sets ``min_jump`` to 2.5 deviations, or to one if the totals
    show jumps within the noise.""",
    "structure": """\
structure : {"auto", "free", "smooth"}, default="auto"
    Free lets every atom have mass, as the paper does. Smooth fits a penalised
    spline to the log Levy density, always by Newton steps. Auto is free on a grid
    or support that you give, and on noiseless totals with zeros or on a lattice.
    Otherwise it is smooth, unless the totals show a few distinct sizes under noise.""",
    "frequencies": """\
frequency_range : (float, float) or "auto", default="auto"
    The frequencies at which the characteristic functions are compared, evenly.
    Auto reaches pi over the spacing, and lets each octave count alike; a smooth
    fit to totals with one peak and no zeros weighs them by the inverse square.""",
    "solver": """\
solver : {"newton", "steepest"}, default="newton"
    Newton steps, or the paper's much slower steepest descent.
tol : float, default=1e-7
    The largest ``optimality_gap_`` that counts as converged.
max_iter : int, default=100_000
    The most iterations. Newton needs about ten, and stops if it stalls.
verbose : int, default=0
    If positive, print each iteration.""",
    "attributes": """\
levy_measure_ : LevyMeasure
    The rate of jumps of each size on the grid.
rate_ : float
    Jumps per unit of time: the measure's total mass.
drift_, sigma_ : float
    The drift and Brownian deviation per unit of time, with the mean and variance
    of any jumps below ``min_jump_``. Otherwise they are zero unless fitted or
    given. That mean can't be told from a drift, so a smooth fit under
    ``fit_sigma`` has one, unless ``drift`` is given.
min_jump_ : float
    The size below which jumps count in ``drift_`` and ``sigma_``, and not in
    ``rate_`` or ``levy_measure_``; zero if there is none.
grid_ : ndarray of shape (n_atoms,)
    The atoms.
doubts_ : list of str
    The messages of the warnings that the fit raised. A model stored before this
    attribute existed has none, which proves nothing.
converged_ : bool
    Whether ``optimality_gap_`` is within ``tol``, or the gradient's rounding error.
n_iter_ : int
    The number of iterations.
loss_ : float
    The loss at the estimate.
loss_curve_ : ndarray of shape (n_iter_ + 1,)
    The loss at the start and after each iteration.
gradient_ : ndarray of shape (n_atoms,)
    The gradient function at each atom, free of units.
optimality_gap_ : float
    How far the gradient is from being zero where there is mass, and
    non-negative elsewhere.
n_features_in_ : int
    Always 1.
feature_names_in_ : ndarray of shape (1,)
    The column's name, if X had one.""",
}


def with_shared_sections(cls: _Class) -> _Class:
    """Replace each ``$name`` line of a class's docstring with that section."""
    cls.__doc__ = re.sub(
        r"(?m)^( *)\$(\w+)$",
        lambda line: indent(_SECTIONS[line[2]], line[1]),
        cls.__doc__ or "",
    )
    return cls
