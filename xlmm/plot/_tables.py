"""Tables as HTML, with every label escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from xlmm._model.families import family_of
from xlmm.plot._scene import Scene


def cell(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(str, value))
    if isinstance(value, float | np.floating):
        return "–" if np.isnan(value) else f"{value:.4g}"
    return str(value)


def html_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def row(tag: str, values: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

    return f"<table><thead>{row('th', header)}</thead><tbody>{''.join(row('td', r) for r in rows)}</tbody></table>"


def cluster_table(table: pd.DataFrame, alpha: float) -> str:
    if table.empty:
        return f"<p>Nothing is significant at p ≤ {alpha:g}.</p>"
    table = table.assign(sign=table["sign"].map({1: "+", -1: "−"}).fillna(""))
    # In a table too wide for the page, p must stay in sight and the long lists need not.
    place = {"term": 0, "sign": 0, "p": 1}
    table = table[sorted(table, key=lambda name: place.get(name, 2 + isinstance(table[name].iloc[0], list)))]
    return html_table([str(name).replace("_", " ") for name in table.columns], table.itertuples(index=False))


def model_table(scene: Scene) -> str:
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

    tests = {"F": "F", "df_num": "df", "df_den": "df (error)", "p_term": "p"}
    parts = [
        block("term", {"stat": "statistic", "p": f"p ({scene.maps.correction})"} if "stat" in ds else tests),
        block("coef", {"beta": "estimate", "se": "SE", "df": "df", "t": "t", "p": "p"}),
        block("random", {"sd": "SD"}),
    ]
    notes = [f"{int(at('n_obs')):,} observations"] if "n_obs" in ds and np.isfinite(at("n_obs")) else []
    if "sigma" in ds and family_of(ds).linear:
        notes.append(f"residual SD {cell(float(at('sigma')))}")
    if "converged" in ds:
        notes += ["converged" if at("converged") == 1 else "not converged"] + ["singular"] * int(at("singular") == 1)
    heading = escape(f"Model at {scene.place()}" if scene.dims else "Model")
    return f"<b>{heading}</b>: {', '.join(notes)}<div class='xlmm-tables'>{''.join(parts)}</div>"
