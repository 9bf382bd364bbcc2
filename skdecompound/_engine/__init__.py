"""The probability of a total: masses and outcomes go in, probabilities come out.

Read ``transform`` first: every law here inverts its generating function, with jumps
laid on cells by ``projection`` and counted by ``count_laws``. Three inversions follow:

``engine``   a few outcomes, with derivatives, from ``lattice`` and ``exact_sums``;
             ``intervals`` sums its bins, for censored and grouped totals;
``table``    every total of one measure, with far tails right to many digits;
``mixture``  every total under an uncertain measure, or of a book of entities.
"""
