"""Open a saved fit or discovery."""

from os import PathLike
from pathlib import Path
from typing import Any

from bayescop.fitting.result import Fit
from bayescop.fitting.storage.contents import restore
from bayescop.fitting.storage.netcdf import read_file
from bayescop.selection.discovery.result import restored_discovery


def load(path: str | PathLike[str]) -> Any:
    """Read a file that `Fit.save` or `Discovery.save` wrote. No code in it is run.

    Parameters
    ----------
    path
        The file's name.

    Returns
    -------
    Fit or Discovery
        What was saved.

    Raises
    ------
    ValueError
        If the file is not a saved fit, is damaged, or comes from a newer bayescop.

    Examples
    --------
    >>> import bayescop as bc, tempfile
    >>> fit = bc.fit(bc.Frank(), bc.Frank(5).rvs(200, random_state=1), "mpl")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.nc")
    ...     bc.load(f"{folder}/fit.nc").summary().equals(fit.summary())
    True
    """
    stored = read_file(Path(path).expanduser())
    return restored_discovery(stored) if "fits" in stored else Fit(restore(stored))
