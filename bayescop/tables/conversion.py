"""A column of any type as numbers, or else what is wrong with it and the likely mend."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array

_AS_INDEX = "make it the index with set_index."
#: Text that is likely to be numbers or dates, and what to do about it.
_MENDS = {
    "[\u2212\u2013][0-9.,eE+\u2212-]+": (
        "Its minus sign is not the keyboard's: use str.replace({sign!r}, '-'), and then "
        "pandas.to_numeric."
    ),
    r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?": 'If commas mark thousands, read it with thousands=",".',
    r"[-+]?[\d. ]*,\d+": 'It seems to have decimal commas: read the file with decimal=",".',
    r"[-+]?[\d.,]+ ?%|[-+]?[$€£] ?[\d.,]+": "Strip its unit, then use pandas.to_numeric.",
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*": f"If they are dates, {_AS_INDEX}",
}


def refuse_unsplit(frame: pd.DataFrame) -> None:
    """Refuse a file that was read with the wrong separator, which leaves it in the header."""
    header = " ".join(map(str, [*frame.index.names, *frame.columns]))
    for separator in ";\t|":
        if frame.shape[1] < 2 and separator in header:
            raise ValueError(
                f"The table's columns were not split: its header has {separator!r}. Read the file "
                f'with sep={separator!r}, and with decimal="," if it has decimal commas.'
            )


def to_numbers(name: object, column: pd.Series) -> Array:
    """A column's values, with NaN for a gap."""
    if column.dtype.kind in "iufb":
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    present = column.dropna().tolist()
    if odd := [x for x in present if not isinstance(x, numbers.Real | Decimal | np.bool_)]:
        raise TypeError(f"Column {name!r} holds {_fault(odd)}")
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = present
    return values


def _fault(entries: list[Any]) -> str:
    """What a column holds in place of numbers, and the likely mend."""
    kind = f"{type(entries[0]).__name__} values"
    example = entries[0]
    mend = "Drop it, or convert it to real numbers."
    if hasattr(example, "year"):
        kind = "dates"
        mend = f"Drop it, or {_AS_INDEX}"
    elif isinstance(example, str):
        kind = "text"
        example, mend = _text_fault(pd.Series(entries, dtype=object).astype(str))
    return f"{kind} such as {example!r}, not numbers. {mend}"


def are_numbers_or_dates(distinct: pd.Series) -> bool:
    """Whether that holds of half the different values of some text."""
    texts = distinct.astype(str).str.strip()
    is_plain = pd.to_numeric(texts, errors="coerce").notna()
    return bool((is_plain | texts.str.fullmatch("|".join(_MENDS))).mean() >= 0.5)


def _text_fault(texts: pd.Series) -> tuple[str, str]:
    odd = texts[pd.to_numeric(texts, errors="coerce").isna()].str.strip()
    if odd.empty:
        return texts.iloc[0], "Convert it with pandas.to_numeric."
    mends = [mend for pattern, mend in _MENDS.items() if odd.str.fullmatch(pattern).mean() > 0.5]
    with_digits = odd[odd.str.contains(r"\d")]
    if len(with_digits):  # Such text says something of a value, which must not be discarded.
        odd = with_digits
        if len(odd) < len(texts) / 2:
            mends.append("Turn such entries into numbers, and then use pandas.to_numeric.")
    elif len(odd) < len(texts) / 2 or odd.nunique() == 1:
        mends.append("If that marks a missing value, name it in na_values= when you read the file.")
    mends.append("Drop it, or if its values have an order, make it an ordered Categorical.")
    return odd.iloc[0], mends[0].format(sign=odd.iloc[0][:1])
