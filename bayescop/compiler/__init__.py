"""Formulas to vector code, with their derivatives. It knows nothing of copulas.

`docs/compiler.md` describes its design.
"""
