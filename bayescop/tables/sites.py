"""Read the coordinates of sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array
from bayescop.notices import listing

_LONGITUDE = "lon", "long", "lng", "longitude"
_LATITUDE = "lat", "latitude"


class Sites(NamedTuple):
    """Coordinates with a row per site, any names, and whether they are longitude and latitude."""

    coordinates: Array
    names: list[Any] | None
    lonlat: bool
    #: The names of the coordinates, if they have any.
    axes: Sequence[str] | None


def read_sites(sites: Any, lonlat: bool | None, axes: Sequence[str] | None = None) -> Sites:
    """From an array, a dict by name, or a DataFrame whose index or column of text has the names.

    Coordinates that have names are put in the order of `axes`.
    """
    if isinstance(sites, dict):
        sites = pd.DataFrame.from_dict(sites, orient="index")
    names = None
    if isinstance(sites, pd.DataFrame):
        text = sites.columns.difference(sites.select_dtypes("number").columns, sort=False)
        if len(text) and isinstance(sites.index, pd.RangeIndex):
            sites = sites.set_index(text[0])
        if not isinstance(sites.index, pd.RangeIndex):
            names = sites.index.tolist()
        if sites.index.has_duplicates:
            raise ValueError(f"sites names {sites.index[sites.index.duplicated()][0]!r} twice.")
        geographic = [
            column
            for words in (_LONGITUDE, _LATITUDE)
            for column in sites.columns
            if str(column).lower() in words
        ]
        if len(geographic) == 2:
            sites = sites[geographic]
            lonlat = lonlat is None or lonlat
        sites = sites.select_dtypes("number")
        if len(geographic) != 2 and sites.columns.inferred_type == "string":
            sites = _in_order(sites, axes) if axes else sites
            axes = sites.columns.tolist()
        if sites.shape[1] > 2:
            raise ValueError(
                f"sites has the columns {listing(map(repr, sites.columns))}. Select the two that "
                "are coordinates. For three in one unit, pass an array."
            )
    try:
        coordinates = np.array(sites, float)
    except (TypeError, ValueError):
        raise TypeError("sites must be numbers, with a row of coordinates per site.") from None
    coordinates = coordinates[:, None] if coordinates.ndim == 1 else coordinates
    if coordinates.ndim != 2 or not 1 <= coordinates.shape[1] <= 3:
        raise ValueError(
            f"sites needs a row per site and 1 to 3 coordinates, not the shape {coordinates.shape}."
        )
    if unknown := np.flatnonzero(~np.isfinite(coordinates).all(axis=1)).tolist():
        labels = [names[site] if names else site for site in unknown]
        raise ValueError(f"Site {listing(map(repr, labels))} lacks a coordinate.")
    if lonlat and (coordinates.shape[1] != 2 or (abs(coordinates) > [360, 90]).any()):
        raise ValueError(
            "Longitude and latitude must be two columns of degrees, in that order, but these "
            "coordinates are not. For coordinates on a plane, pass lonlat=False."
        )
    coordinates.flags.writeable = False
    return Sites(coordinates, names, bool(lonlat), axes)


def _in_order(sites: pd.DataFrame, axes: Sequence[str]) -> pd.DataFrame:
    if not set(axes) <= set(sites.columns):
        raise ValueError(
            f"The fitted sites have the coordinates {listing(map(repr, axes))}, but these have "
            f"{listing(map(repr, sites.columns))}. Rename them, or pass an array."
        )
    return sites[list(axes)]
