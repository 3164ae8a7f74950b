"""What a saved discovery holds. Its keys are the file format: to change one, add a migration."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula
from bayescop.fitting.result import Fit
from bayescop.fitting.storage.contents import describe, restore
from bayescop.fitting.storage.labels import describe_label, restore_label
from bayescop.fitting.storage.recipes import describe_copula, restore_copula
from bayescop.selection.discovery.findings import Findings


def describe_findings(findings: Findings) -> dict[str, Any]:
    """As dicts, lists, scalars and arrays. The winner's fit is the first."""
    return {
        "names": list(findings.copulas),
        "copulas": [describe_copula(copula) for copula in findings.copulas.values()],
        "table": {column: values.tolist() for column, values in findings.table.items()},
        "fitted": list(findings.fits),
        "fits": [describe(fit.record) for fit in findings.fits.values()],
        "labels": [describe_label(label) for label in findings.labels],
        "together": findings.together,
    }


class Kept(NamedTuple):
    """`Findings` that are all worked out."""

    copulas: dict[str, BaseCopula]
    fits: dict[str, Fit]
    table: pd.DataFrame
    labels: list[Any]
    together: Array

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Kept":
        """The inverse of `describe_findings`."""
        fits = (Fit(restore(fit)) for fit in stored["fits"])
        return cls(
            dict(zip(stored["names"], map(restore_copula, stored["copulas"]), strict=True)),
            dict(zip(stored["fitted"], fits, strict=True)),
            pd.DataFrame(stored["table"], pd.Index(stored["names"], name="model")),
            [restore_label(label) for label in stored["labels"]],
            np.asarray(stored["together"]),
        )

    @property
    def name(self) -> str:
        return next(iter(self.fits))

    @property
    def best(self) -> Fit:
        return self.fits[self.name]

    @property
    def weights(self) -> pd.Series:
        return self.table.loc[list(self.fits), "weight"]
