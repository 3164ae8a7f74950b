"""How results look in a notebook."""

from html import escape

import pandas as pd


def as_html(title: str, lines: list[str], table: pd.DataFrame) -> str:
    """A title, paragraphs and a table, in which all text stays text, also for MathJax."""
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in lines)
    rows = table.to_html(float_format="{:.3f}".format, max_rows=120, border=0, na_rep="")
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>'
        f"{paragraphs}{rows}</div>"
    )
