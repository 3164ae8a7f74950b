"""What a saved fit holds. Its keys are the file format: to change one, add a migration."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.copula import specify
from bayescop.base.moving import Moving, Pooling
from bayescop.base.specification import Specification, Unknown, UnknownValues
from bayescop.bayes.draws import Draws
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.estimators.normal import NormalEstimate
from bayescop.fitting.record import Record
from bayescop.fitting.storage.labels import describe_index, restore_index
from bayescop.fitting.storage.recipes import (
    describe_copula,
    describe_distribution,
    restore_copula,
    restore_distribution,
)
from bayescop.margins.arch_model import ArchModel
from bayescop.margins.base import Margin, without_gaps
from bayescop.margins.filtered import Filtered
from bayescop.margins.known import Known
from bayescop.margins.movements import MOVEMENTS
from bayescop.margins.reading import KINDS
from bayescop.margins.regressed import Regressed
from bayescop.margins.scores import Scores, scattered
from bayescop.progress import Step
from bayescop.tables.covariates import Covariates
from bayescop.tables.nominal import Coding, Nominal

_MARGINS: dict[str, type[Margin]] = KINDS | {ArchModel.kind: ArchModel}


def describe(record: Record) -> dict[str, Any]:
    """A fit as dicts, lists, scalars and arrays."""
    u, margins, levels, clusters, nominal, covariates, _ = record.scores
    samples = [(x.law if isinstance(x, Filtered) else x).sample for x in margins]
    moving = record.specification
    return {
        "method": record.method,
        "copula": describe_copula(record.copula),
        "rows": describe_index(u.index),
        "columns": describe_index(u.columns),
        "u": u.to_numpy(),
        "samples": scattered(samples, record.scores.present),
        "margins": [_describe_margin(margin) for margin in margins],
        "covariates": covariates and _describe_covariates(covariates),
        "pooling": moving.slopes.pooling._asdict() if isinstance(moving, Moving) else None,
        "levels": {str(column): describe_index(own) for column, own in levels.items()},
        "clusters": clusters,
        "nominal": nominal and _describe_coding(nominal),
        "description": record.estimate.description,
        "problems": [
            {"note": p.note, "message": p.message, "where": p.where} for p in record.problems
        ],
        "likelihood": record.likelihood,
        "loglik": record.loglik,
        "own_priors": record.own_priors,
        "route": [list(step) for step in record.route],
        "log_weight_sd": record.estimate.log_weight_sd,
    } | _describe_estimate(record.estimate)


def restore(stored: dict[str, Any]) -> Record:
    """The inverse of `describe`."""
    u = pd.DataFrame(stored["u"], restore_index(stored["rows"]), restore_index(stored["columns"]))
    covariates = stored.get("covariates") and _restore_covariates(stored["covariates"], u.index)
    terms = covariates.fitted_terms if covariates else np.zeros(0)
    columns = zip(stored["margins"], stored["samples"].T, strict=True)
    margins = tuple(_restore_margin(margin, column, terms) for margin, column in columns)
    levels = {int(column): restore_index(own) for column, own in stored["levels"].items()}
    coding = stored.get("nominal") and _restore_coding(stored["nominal"])
    copula = restore_copula(stored["copula"])
    specification = specify(copula, len(margins))
    if covariates and (pooling := stored.get("pooling")):
        specification = Moving.of(specification, covariates.contrasts, Pooling(**pooling))
    return Record(
        stored["method"],
        copula,
        Scores(u, margins, levels, stored["clusters"], coding, covariates),
        _restore_estimate(stored, specification),
        [Problem(p["note"], p["message"], p["where"]) for p in stored["problems"]],
        stored["likelihood"],
        stored["loglik"],
        tuple(stored["own_priors"]),
        tuple(Step(*step) for step in stored.get("route", ())),
    )


def _describe_margin(margin: Margin) -> dict[str, Any]:
    stored = {"kind": margin.kind, "parameters": margin.parameters, "settings": {}}
    if isinstance(margin, Filtered):
        stored["settings"] = {"data": margin.sample, **margin.settings}
    if isinstance(margin, Known):
        stored["settings"] = describe_distribution(margin.distribution)
    if isinstance(margin, Regressed):
        stored["left"] = _describe_margin(margin.law) | {"sample": margin.law.sample}
        stored["movement"] = {"kind": margin.movement.kind, "fields": vars(margin.movement)}
        stored["places"] = margin.places
    return stored


def _restore_margin(stored: dict[str, Any], column: Array, terms: Array) -> Margin:
    if stored["kind"] == Known.kind:
        return Known(without_gaps(column), distribution=restore_distribution(stored["settings"]))
    if "movement" not in stored:
        kind = _MARGINS[stored["kind"]]
        sample, settings = without_gaps(column), dict(stored["settings"])
        if issubclass(kind, Filtered):
            values = settings.pop("data")
            return kind.with_residuals(values, stored["parameters"], sample, **settings)
        return kind(sample, stored["parameters"])
    law = _restore_margin(stored["left"], stored["left"]["sample"], terms)
    fields = {name: np.asarray(x) for name, x in stored["movement"]["fields"].items()}
    movement = MOVEMENTS[stored["movement"]["kind"]](**fields)
    margin = Regressed.of(column, law, movement, terms, stored["places"])
    return replace(margin, parameters=stored["parameters"])


def _describe_covariates(covariates: Covariates) -> dict[str, Any]:
    def of_column(column: pd.Series) -> dict[str, Any]:
        categories = getattr(column.dtype, "categories", None)
        return {
            "values": describe_index(pd.Index(column.to_numpy(), name=column.name)),
            "categories": None if categories is None else describe_index(categories),
        }

    columns = [of_column(column) for _, column in covariates.frame.items()]
    return {
        "columns": columns,
        "formulas": covariates.formulas,
        "dependence": covariates.dependence,
        "settled": covariates.settled,
    }


def _restore_covariates(stored: dict[str, Any], rows: pd.Index) -> Covariates:
    frame = pd.DataFrame(index=rows)
    for column in stored["columns"]:
        values, categories = restore_index(column["values"]), column["categories"]
        frame[values.name] = (
            pd.Categorical(values, restore_index(categories)) if categories else values.array
        )
    return Covariates(frame, stored["formulas"], stored.get("dependence"), stored["settled"])


def _describe_coding(coding: Coding) -> dict[str, Any]:
    categories = {
        str(column): [None if labels is None else describe_index(labels) for labels in nominal]
        for column, nominal in coding.nominal.items()
    }
    return {"columns": describe_index(coding.columns), "categories": categories}


def _restore_coding(stored: dict[str, Any]) -> Coding:
    nominal = {
        int(column): Nominal(*(labels and restore_index(labels) for labels in both))
        for column, both in stored["categories"].items()
    }
    return Coding(restore_index(stored["columns"]), nominal)


def _key(unknown: Unknown) -> str:
    return unknown.name + unknown.suffix


def _describe_estimate(estimate: Any) -> dict[str, Any]:
    if isinstance(estimate, NormalEstimate):
        scaled = {_key(u): estimate.x[at] for u, at in estimate.coordinates.slices.items()}
        return {
            "normal": {
                "scaled": scaled,
                "covariance": estimate.covariance,
                "narrowed": estimate.narrowed,
            }
        }
    by_unknown = {
        "plain": estimate.plain,
        "adjusted": estimate.adjusted,
        "on_scale": estimate.on_scale,
        "warmup": estimate.warmup,
        "mode": estimate.mode,
    }
    posterior = {k: x and {_key(u): v for u, v in x.items()} for k, x in by_unknown.items()}
    sample_stats = estimate.sample_stats and {
        name: {"dims": x.dims, "values": x.values if x.dtype.kind in "biuf" else x.values.tolist()}
        for name, x in estimate.sample_stats.items()
    }
    return {
        "posterior": posterior
        | {"log_base": estimate.log_prior_over_proposal, "sampler": sample_stats}
    }


def _restore_estimate(stored: dict[str, Any], specification: Specification) -> Estimate:
    def unknown_values(values: Any) -> UnknownValues:
        return values and {unknown: values[_key(unknown)] for unknown in specification.unknowns}

    description = stored["description"]
    log_weight_sd = stored["log_weight_sd"]
    if normal := stored.get("normal"):
        x = Coordinates.on_scales(specification.unknowns).join(unknown_values(normal["scaled"]))
        return NormalEstimate(
            specification,
            description,
            x,
            np.reshape(normal["covariance"], (len(x), len(x))),
            log_weight_sd,
            normal["narrowed"],
        )
    posterior = stored["posterior"]
    sample_stats = None
    if posterior["sampler"]:
        sample_stats = xr.Dataset(
            {n: (x["dims"], x["values"]) for n, x in posterior["sampler"].items()}
        )
        sample_stats = sample_stats.assign_coords(
            {dim: range(size) for dim, size in sample_stats.sizes.items()}
        )
    return Draws(
        specification,
        description,
        unknown_values(posterior["plain"]),
        unknown_values(posterior["adjusted"]),
        unknown_values(posterior["on_scale"]),
        posterior["log_base"],
        sample_stats,
        log_weight_sd,
        unknown_values(posterior["warmup"]),
        unknown_values(posterior["mode"]),
    )
