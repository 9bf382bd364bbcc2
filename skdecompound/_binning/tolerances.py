"""When two numbers count as the same. Each tolerance follows from data's storage."""

# Relative. Totals taken as differences of levels lose up to half of float64's digits.
FLOAT64_ERROR = 1e-8
# Relative to a level or drift: a few thousand roundings of float64, as in a cumsum.
LEVEL_ERROR = 1e-12
# Relative. One rounding to float32 errs by 6e-8; this leaves room for a sum of several.
FLOAT32_ERROR = 4e-7
# As a share of a lattice's unit: thirds that were stored to four decimals still pass.
ON_LATTICE = 1e-3
