"""The figure of the trials' weights."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xlmm._schema.layout import check_kind
from xlmm.plot import _style as style

_MOST_LABELS = 40


def weights(ds: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each trial's weight, subject by subject, with a line at each subject's median.

    Parameters
    ----------
    ds : Dataset
        A fit or a result that was made with ``weights=``.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6)
    >>> xlmm.plot.weights(eeg.lmm.fit("~ condition + (1|subject)", weights="noise")).get_ylabel()
    'Weight'
    """
    check_kind(ds, "fit", "null", "result")
    if not has_weights(ds):
        raise ValueError("This model has no weights to draw. Pass weights= to fit or test.")
    return draw_weights(ds, style.axes(ax))


def has_weights(ds: xr.Dataset) -> bool:
    return "weights_subject" in ds.data_vars and "weights" in ds.data_vars


def draw_weights(ds: xr.Dataset, ax: Axes) -> Axes:
    values, subjects = ds["weights"].values, ds["weights_subject"].values.astype(str)
    # Where there are subjects, a trial without one was dropped for want of a predictor.
    used = (values > 0) & ((subjects != "") | (subjects == "").all())
    codes, names = pd.factorize(subjects[used])
    order = np.argsort(codes, kind="stable")
    drawn, ends = values[used][order], np.cumsum(np.bincount(codes))
    starts = np.r_[0, ends[:-1]]
    colours = np.array([style.line_style(0)["color"], style.line_style(5)["color"]])[codes[order] % 2]
    ax.scatter(np.arange(len(drawn)), drawn, s=4, c=colours, linewidths=0, rasterized=True)
    medians = [np.median(own) for own in np.split(drawn, ends[:-1])]
    ax.hlines(medians, starts - 0.5, ends - 0.5, color="0.1", linewidth=0.8)
    ax.set(ylabel="Weight", xlabel="Trials", xlim=(-0.5, len(drawn) - 0.5))
    if drawn.max() > 20 * drawn.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    if len(names) > 1:
        shown = slice(None, None, -(-len(names) // _MOST_LABELS))
        ax.set_xticks(((starts + ends - 1) / 2)[shown], map(style.literal, names[shown]), rotation=90, fontsize=6)
        ax.set_xlabel("Trials, by subject")
    dropped = f", {np.count_nonzero(~used):,} dropped" * (not used.all())
    ax.set_title(("Weights from the noise" if ds.attrs.get("weighting") == "noise" else "Weights") + dropped)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
