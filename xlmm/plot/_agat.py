"""The waveform on which a region of interest was chosen."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from xlmm._methods.roi import field_power
from xlmm._methods.roi.analysis import SOURCES, read_cells, source_wave
from xlmm._methods.roi.region import axis_values, search_region
from xlmm._report.labels import label
from xlmm.plot import _style as style

_WINDOW = "#E69F00"
_FIELD = "#009E73"


def agat(
    data: xr.DataArray, roi: xr.DataArray, *, conditions: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the average of all trials with a region's search range, peak and window.

    With one numeric dimension it is a waveform, in front of those of the other channels searched. With more,
    it is an image of two, through the peak. A waveform shows the global field power too, if that placed the region.

    Parameters
    ----------
    data : DataArray
        The single trials.
    roi : DataArray
        What `xlmm.roi` made of them.
    conditions : str or list of str, optional
        Draw each condition's mean too, as waveforms. Look at these only once the region is fixed.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_subjects=6, n_items=6)
    >>> n400 = eeg.lmm.roi(peak="min", search={"time": (0.3, 0.6), "channel": "Pz"}, window={"time": 0.1})
    >>> xlmm.plot.agat(eeg, n400).get_title()
    'AGAT, min at channel Pz, time 0...'
    """
    record = _record(data, roi)
    dims = list(record["search"])
    data = data.transpose(record["dim"], *dims)
    place = {d: _position(data, roi, d) for d in dims}
    axes = {d: values for d in dims if (values := axis_values(data, d)) is not None and values.size > 1}
    cells = None
    if record["source"] != "agat":
        cells = read_cells(data, record["conditions"], record["unit"], record["dim"])
    wave = data[0].copy(data=source_wave(data.values, record["source"], cells))
    ax = style.axes(ax)
    quantity = style.with_units(str(data.name or "signal"), roi.attrs.get("units", ""))
    if len(axes) > 1 and conditions is None:
        shown = sorted(axes, key=lambda d: d == "time")[-2:]
        _image(ax, wave, {d: axes[d] for d in shown}, place, record, quantity)
    else:
        along = "time" if "time" in axes else list(axes or dims)[-1]
        x = _waveform(ax, wave, along, place, record)
        if conditions is not None:
            cells = read_cells(data, conditions, record["unit"], record["dim"])
            trials = data.isel({d: i for d, i in place.items() if d != along}).values
            for i, level in enumerate(cells.levels):
                mean = source_wave(trials[cells.condition == i], "agat", None)
                ax.plot(np.sort(x), mean[np.argsort(x)], lw=1, label=level, **style.line_style(i))
        ax.set_ylabel(quantity)
        lines = [*ax.lines, *ax.patches]
        named = [artist for artist in lines if not str(artist.get_label()).startswith("_child")]
        style.legend(ax, named, [str(artist.get_label()) for artist in named])
    where = ", ".join(f"{d} {_text(data.get_index(d)[i])}" for d, i in place.items())
    ax.set_title(style.literal(f"{SOURCES[record['source']]}, {record['peak']} at {where}"), wrap=True)
    return ax


def _record(data: xr.DataArray, roi: xr.DataArray) -> dict:
    if "roi" not in getattr(roi, "attrs", {}):
        raise ValueError("The second argument records no region. Pass the trials, then what roi() returned.")
    record = json.loads(roi.attrs["roi"])
    dims = [record["dim"], *record["search"]]
    if set(data.dims) != set(dims):
        raise ValueError(f"The region was chosen over {dims}, and the data have {data.dims}. Pass the same data.")
    return record


def _position(data: xr.DataArray, roi: xr.DataArray, dim: str) -> int:
    found = np.flatnonzero(data[dim].values == roi[dim].values)
    if not found.size:
        raise ValueError(f"The peak's {dim}, {roi[dim].values}, is not in the data. Pass the same data.")
    return int(found[0])


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else label(value)


def _title(wave: xr.DataArray, dim: str) -> str:
    units = {"m": "s", "M": "s since 1970"}.get(wave[dim].dtype.kind, wave[dim].attrs.get("units", ""))
    return style.with_units(dim, units)


def _cover(x: np.ndarray, ends: list[float]) -> tuple[float, float]:
    """The outer edges of the samples from one end to the other, so that a lone sample has a width."""
    x = np.sort(x)
    edges = style.cell_edges(x)
    first, last = np.abs(x[:, None] - ends).argmin(axis=0)
    return edges[first], edges[last + 1]


def _waveform(ax: Axes, wave: xr.DataArray, along: str, place: dict[str, int], record: dict) -> np.ndarray:
    x = axis_values(wave, along)
    if x is None:
        x, labels = np.arange(wave.sizes[along], dtype=float), wave[along].values.astype(str)
        ax.set_xticks(x, [style.literal(label(value)) for value in wave.get_index(along)], rotation=90)
        window = [_cover(x, [i, i]) for i in x[np.isin(labels, record["window"][along])]]
    else:
        ax.axvspan(*_cover(x, record["search"][along]), color="0.94", lw=0, label="search range")
        window = [_cover(x, record["window"][along])]
    for i, span in enumerate(window):
        ax.axvspan(*span, color=_WINDOW, alpha=0.35, lw=0, label="_child" if i else "window")
    rivals = {
        d: np.isin(wave[d].values.astype(str), record["search"][d]) if axis_values(wave, d) is None else i
        for d, i in place.items()
        if d != along
    }
    order = np.argsort(x)
    others = wave.isel(rivals).transpose(along, ...).values.reshape(x.size, -1)
    if others.shape[1] > 1:
        ax.plot(x[order], others[order], color="0.75", lw=0.5)
    chosen = wave.isel({d: place[d] for d in rivals}).values
    ax.plot(x[order], chosen[order], color="black", lw=1.6, label=SOURCES[record["source"]])
    ax.plot(x[place[along]], chosen[place[along]], "o", color="black", mfc="white", label="peak", zorder=3)
    if record["peak"] == "gfp":
        ax.plot(x[order], _field_power(wave, along, place, record)[order], color=_FIELD, label="global field power")
    ax.set_xlabel(_title(wave, along))
    ax.margins(x=0)
    return x


def _field_power(wave: xr.DataArray, along: str, place: dict[str, int], record: dict) -> np.ndarray:
    across = field_power.channel_dimension(wave, list(place))
    plane = wave.isel({d: i for d, i in place.items() if d not in (across, along)}).transpose(across, along)
    searched = search_region(plane, [across], {across: record["search"][across]})
    return field_power.field_power(field_power.field(plane, plane.values[searched[across]], searched, across), 0)[0]


def _image(
    ax: Axes, wave: xr.DataArray, axes: dict[str, np.ndarray], place: dict[str, int], record: dict, quantity: str
) -> None:
    (rows, y), (columns, x) = axes.items()
    plane = wave.isel({d: i for d, i in place.items() if d not in axes}).transpose(rows, columns)
    image = plane.values[np.ix_(y.argsort(), x.argsort())]
    scale = style.colour_scale(image)
    edges = style.cell_edges(np.sort(x)), style.cell_edges(np.sort(y))
    ax.pcolormesh(*edges, image, rasterized=True, **style.colouring(scale))
    for key, name, dashes in (("search", "search range", "--"), ("window", "window", "-")):
        (left, right), (low, high) = _cover(x, record[key][columns]), _cover(y, record[key][rows])
        ax.add_patch(Rectangle((left, low), right - left, high - low, fill=False, ls=dashes, label=name))
    ax.plot(x[place[columns]], y[place[rows]], "o", color="black", mfc="white", label="peak")
    ax.set(xlabel=_title(wave, columns), ylabel=_title(wave, rows))
    ax.legend(fontsize=style.FONT_SIZE - 1)
    style.add_colorbar(ax, scale, quantity)
