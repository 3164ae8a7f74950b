"""Read the counts, words and probabilities that users give as options."""

import math
import numbers
from collections.abc import Sequence

from bayescop.notices import listing

#: The most numbers that a table, or what a call asks for, may hold: 1.6 GB of them.
MOST_VALUES = 200_000_000
#: By an argument's name, the most that it may be. For the others it is `MOST_VALUES`.
LIMITS = {
    "chains": 1000,
    "cores": 1000,
    "dim": 100_000,
    "draws": 100_000,
    "factors": 1000,
    "horizon": 10_000,
    "max_factors": 1000,
    "n_jobs": 1000,
    "replicates": 100_000,
    "shapes": 100,
    "simulations": 10_000_000,
    "tune": 100_000,
}
_MOST_SAMPLED = 4_000_000


def require_room(**sizes: int) -> None:
    """Refuse to hold as many numbers as the product of some sizes, if that is beyond the limit."""
    if math.prod(map(int, sizes.values())) > MOST_VALUES:
        raise ValueError(
            f"{' x '.join(sizes)} is {' x '.join(f'{size:,}' for size in sizes.values())}, but the "
            f"limit is {MOST_VALUES:,} values. Ask for fewer at a time."
        )


def read_count(value: object, name: str, least: int, most: int | None = None) -> int:
    """A whole number of at least `least`, and at most `most` or the limit of its name."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if int(value) > (most := most or LIMITS.get(name, MOST_VALUES)):
        raise ValueError(f"{name} is {value:,}, but its limit is {most:,}.")
    return int(value)


def read_chains(chains: object, draws: object, least: int) -> tuple[int, int]:
    """How many chains a sampler runs, and how many draws each has."""
    shape = read_count(chains, "chains", 1), read_count(draws, "draws", least, _MOST_SAMPLED)
    read_count(math.prod(shape), "chains x draws", 1, _MOST_SAMPLED)
    return shape


def read_choice(value: object, name: str, choices: Sequence[str | None]) -> None:
    """Refuse anything but one of some words."""
    if not isinstance(value, str | None) or value not in choices:
        words = listing(map(repr, filter(None, choices)))
        raise ValueError(f"{name} must be among {words}, not {value!r}.")


def read_probability(value: float, name: str) -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number between 0 and 1, not {value!r}.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return float(value)


def read_positive(value: float, name: str) -> float:
    """A finite number above 0."""
    if not isinstance(value, numbers.Real) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def interval_ends(prob: float) -> dict[str, float]:
    """The levels at the ends of a central interval, by their labels, such as "5%"."""
    tail = (1 - read_probability(prob, "prob")) / 2
    return {f"{100 * level:g}%": level for level in (tail, 1 - tail)}
