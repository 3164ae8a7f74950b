"""Tables that say above themselves what they are. The words are in ``attrs["caption"]``."""

from html import escape
from typing import Any

import pandas as pd

CAPTION = "caption"


def captioned(table: pd.DataFrame | pd.Series, words: str) -> Any:
    """The same table, which shows the words when it is printed."""
    found = _Frame(table) if isinstance(table, pd.DataFrame) else _Series(table)
    found.attrs[CAPTION] = words
    return found


def _above(table: Any, text: str) -> str:
    return f"{table.attrs[CAPTION]}\n{text}" if CAPTION in table.attrs else text


class _Frame(pd.DataFrame):
    @property
    def _constructor(self) -> type["_Frame"]:
        return _Frame

    def __repr__(self) -> str:
        return _above(self, super().__repr__())

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        if html is None or CAPTION not in self.attrs:
            return html
        return f'<p class="tex2jax_ignore mathjax_ignore">{escape(self.attrs[CAPTION])}</p>{html}'


class _Series(pd.Series):
    @property
    def _constructor(self) -> type["_Series"]:
        return _Series

    def __repr__(self) -> str:
        return _above(self, super().__repr__())
