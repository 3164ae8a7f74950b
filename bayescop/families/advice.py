"""Advice on data whose dependence has a sign that a family cannot take."""

from collections.abc import Sequence

import numpy as np

from bayescop.core.notices import listing
from bayescop.families.block import by_link
from bayescop.families.link import Link
from bayescop.kernels.formula import Array


def rotation_advice(
    links: Sequence[Link], taus: Array, rows: int, names: Sequence[object]
) -> list[str]:
    """One message per link whose rough taus are clearly of the wrong sign."""
    messages = []
    for link, positions in by_link(links).items():
        if link.signed or link.dim > 2 or not link.parameters:
            continue
        # Under independence, Kendall's tau has a standard error of 2 / (3 sqrt(n)).
        if wrong := [p for p in positions if link.direction * taus[p] < -2 / np.sqrt(rows)]:
            found, mend = (
                ("negative", "90 or 270") if link.direction > 0 else ("positive", "0 or 180")
            )
            messages.append(
                f"Column {listing(repr(names[p]) for p in wrong)} shows {found} dependence, which "
                f"{link.family.__name__}(rotation={link.rotation}) cannot have. Rotate its copula "
                f"with rotation={mend} (a factor copula takes a list of families, one per column), "
                "or use Gaussian, StudentT or Frank, which take either sign."
            )
    return messages
