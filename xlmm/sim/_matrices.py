"""A component's formula as matrices."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import model_matrix


class Grouping(NamedTuple):
    name: str
    codes: np.ndarray
    z: np.ndarray
    effects: list[str]


class Matrices(NamedTuple):
    x: np.ndarray
    coefs: list[str]
    factors: list[Grouping]


def matrices(formula: str, table: pd.DataFrame) -> Matrices:
    bar = r"\+?\s*\(([^()|]*)\|+([^()|]*)\)"
    factors = []
    for effects, name in re.findall(bar, formula):
        z = model_matrix(effects, table)
        codes = table.groupby(name.strip().split(":")).ngroup().to_numpy()
        factors.append(Grouping(name.strip(), codes, z.to_numpy(float), list(z.columns)))
    x = model_matrix(re.sub(bar, "", formula).split("~")[-1].strip() or "1", table)
    return Matrices(x.to_numpy(float), list(x.columns), factors)
