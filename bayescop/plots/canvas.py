"""What all figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

MODEL = "#8fb8de"
LINE = "#2c6aa0"
DATA = "#222222"
ALARM = "#d1410c"
MOST_LABELS = 60


def grid_for(axes: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any) -> Any:
    """The user's axes in this shape, or those of a new figure."""
    if axes is None:
        import matplotlib.pyplot as plt  # Here, so that importing the library picks no backend.

        return plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **options)[1]
    if np.size(axes) != np.prod(shape):
        raise ValueError(f"This figure needs {np.prod(shape)} axes, not {np.size(axes)}.")
    return np.reshape(np.array(axes, object), shape)


def axes_for(ax: Any, size: tuple[float, float]) -> Any:
    """The same for one panel."""
    return grid_for(ax, (1, 1), size)[0, 0]


def matrix_side(labels: int) -> float:
    """In inches, that of a square panel with so many labels on each axis."""
    return 3.6 + min(labels, MOST_LABELS) / 14


def label_ticks(axis: Any, positions: Any, labels: Sequence[Any], **style: Any) -> None:
    """Users' labels as plain text, thinned out if there are many."""
    shown = slice(None, None, -(-len(labels) // MOST_LABELS))
    axis.set_ticks(positions[shown], list(map(str, labels))[shown], parse_math=False, **style)
