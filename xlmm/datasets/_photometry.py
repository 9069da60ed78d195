"""A real recording that is small enough to ship."""

from importlib.resources import as_file, files

import xarray as xr

_CREDIT = (
    "Recorded by Jeong et al. (2022); shared by Loewinger, Cui, Lovinger and Pereira in "
    "https://github.com/gloewing/photometry_FLMM"
)


def photometry() -> xr.DataArray:
    """Real dopamine photometry of 7 mice around a cue that predicts a reward (CS+) and one that does not (CS-).

    Jeong et al. (2022) recorded the data. Loewinger, Cui, Lovinger and Pereira shared them in
    https://github.com/gloewing/photometry_FLMM, under CC0. Please credit both.

    Returns
    -------
    DataArray
        690 trials over (trial, time), in dF/F, from -1.96 to 3 s after the cue. Along `trial` are `subject`, `cue`,
        `session` (always 1) and `order`, which numbers a mouse's CS+ trials and is NaN for CS-.

    Examples
    --------
    >>> import xlmm
    >>> dopamine = xlmm.datasets.photometry()
    >>> fit = dopamine.sel(time=0.4, method="nearest").lmm.fit("~ cue + (1 + cue|subject)")
    >>> round(float(fit["beta"].sel(coef="cue[T.CS-]")), 2)
    -4.07
    """
    with as_file(files("xlmm.datasets") / "jeong_cues.nc") as path:
        data = xr.load_dataarray(path, engine="h5netcdf")
    return data.drop_encoding().rename("dopamine").assign_attrs(source=_CREDIT, license="CC0-1.0")
