"""The largest problems the package takes on, checked before anything is allocated."""

MAX_ATOMS = 50_000
# The likelihood, a CoF weight function and sigma all need a dense Hessian.
MAX_DENSE_ATOMS = 5_000
MAX_TRANSFORM = 2**24
MAX_COLUMNS = 3_000  # the Hessian of as many rate and size effects takes 288 MB
MAX_PERIODS = 100_000  # from the first time: 270 years of days, or 11 of hours
ENTRIES_AT_ONCE = 2**21  # of a temporary array: 16 MB
MAX_JUMPS = 1e9  # expected in one total
REACH = 2**15  # cells on each side of zero; totals beyond are counted, not convolved


def check_atoms(count: float, limit: int = MAX_ATOMS) -> None:
    if not count <= limit:
        raise ValueError(
            f"The grid would have {count:,.0f} atoms; the limit for these settings is "
            f"{limit:,}. Use a larger grid_spacing, a narrower support or a shorter "
            "grid, or leave them at 'auto'."
        )


def check_transform(size: float, remedy: str = "Use a larger grid_spacing") -> None:
    if not size <= MAX_TRANSFORM:
        raise ValueError(
            f"This needs a transform of {size:.3g} cells; the limit is "
            f"{MAX_TRANSFORM:,}. {remedy}."
        )
