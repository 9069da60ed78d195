"""The model at one feature as HTML, with every label escaped."""

from html import escape

import numpy as np
import xarray as xr

from xlmm._correction.regions import hypothesis
from xlmm._model.families import family_of
from xlmm._report.labels import label
from xlmm._report.latency import latency_table, title
from xlmm._report.summary import inflation_lines, with_inflation
from xlmm._report.tables import cell, html_table
from xlmm._report.terms import statistic_name
from xlmm._schema.layout import BAND, has_band
from xlmm.plot._influence import Influence, most_influential
from xlmm.plot._scene import Scene


def model_table(scene: Scene, more: str = "") -> str:
    """The terms, coefficients and variances stored for the one feature in focus."""
    ds = scene.ds
    place = {name: int(positions[0]) for name, positions in scene.focus.items()}

    def at(name: str) -> np.ndarray:
        return ds.variables[name].isel(place, missing_dims="ignore").values

    def block(dim: str, columns: dict[str, str]) -> str:
        columns = {name: title for name, title in columns.items() if name in ds and dim in ds[name].dims}
        if not columns or not ds.sizes[dim]:
            return ""
        return html_table([dim, *columns.values()], zip(ds[dim].values, *map(at, columns)))

    if "stat" in ds:
        names = dict.fromkeys(statistic_name(ds, len(hypothesis(ds, str(term)))) for term in ds["term"].values)
        tests = {"stat": " or ".join(names), "p": f"p ({scene.maps.correction})"}
        tests |= dict(zip(BAND, ("estimate", "95% band from", "to"))) if has_band(ds) else {}
    else:
        tests = {"F": statistic_name(ds, 2).strip("√()"), "df_num": "df", "df_den": "df (error)", "p_term": "p"}
    parts = [
        block("term", tests),
        block("coef", {"beta": "estimate", "se": "SE", "df": "df", "t": statistic_name(ds, 1), "p": "p"}),
        block("random", {"sd": "SD"}),
    ]
    notes = [f"{int(at('n_obs')):,} observations"] if "n_obs" in ds and np.isfinite(at("n_obs")) else []
    if "sigma" in ds and family_of(ds).linear:
        notes.append(f"residual SD {cell(float(at('sigma')))}")
    if "shape_parameter" in ds:
        notes.append(f"shape {cell(float(at('shape_parameter')))}")
    if "converged" in ds:
        notes += ["converged" if at("converged") == 1 else "not converged"] + ["singular"] * int(at("singular") == 1)
    notes += map(escape, inflation_lines(with_inflation(ds.isel(place), xr.Dataset())))
    heading = escape(f"Model at {scene.place()}" if scene.dims else "Model")
    return f"<b>{heading}</b>: {', '.join(notes)}<div class='xlmm-tables'>{''.join(parts)}{more}</div>"


def latencies_at(scene: Scene, found: xr.Dataset) -> str:
    """The latencies of the time course in focus; nothing if it was not timed."""
    table = latency_table(found)
    for name in map(str, found["latency"].dims):
        if name in scene.dims:
            table = table[table[name].map(label) == label(scene.dims[name].labels[scene.focus[name][0]])]
    table = table.rename(columns={"latency": title(found)})
    return "" if table.empty else html_table(list(table), table.itertuples(index=False))


def influence_table(shown: Influence) -> str:
    """The three levels of each factor without which the estimate changes most."""
    rows = [
        [f"{own.by} {own.names[i]}", own.effect[i], shown.estimate + own.change[i]]
        for own in shown.factors
        for i in most_influential(own, 3)
    ]
    return html_table(["most influential", "own effect", "estimate without"], rows)
