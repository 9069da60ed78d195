"""Seeded random formulas, and a table that they all fit."""

import numpy as np
import pandas as pd


def full_table(n=240):
    rng = np.random.default_rng(0)
    cell = rng.permutation(n)
    return pd.DataFrame(
        {
            "a": np.array(["hi", "lo", "mid"])[cell % 3],
            "b": np.array(["l", "r"])[cell // 3 % 2],
            "f": np.array(["p", "q", "s"])[cell // 6 % 3],
            "x": rng.normal(size=n).round(6),
            "z": rng.uniform(1, 5, n).round(6),
            "code": rng.choice([2, 4, 8, 16], n),
            "rare": np.where(rng.random(n) < 0.2, 0.5, -0.5),
            "late": rng.random(n) < 0.4,
            "subject": np.arange(n) // 20,
        }
    )


def random_formula(rng, operators=("+", "+", "-", "*", ":", "/", "%in%"), inner_intercepts=True):
    """Terms with any nesting of the operators, powers, and words on the intercept."""

    def terms(depth):
        if depth == 0 or rng.random() < 0.2:
            return str(rng.choice(["a", "b", "f", "x", "z"]))
        text = f"{terms(depth - 1)} {rng.choice(operators)} {terms(depth - 1)}"
        if inner_intercepts and rng.random() < 0.05:
            text += str(rng.choice([" - 1", " + 0"]))
            return f"({text})"
        return str(rng.choice(["{}", "({})", "({})^2", "({})^3"], p=[0.5, 0.36, 0.1, 0.04])).format(text)

    start, end = rng.choice(["", "", "", "0 + ", "-1 + ", "1 + "]), rng.choice(["", "", "", "", " - 1", " + 1", " - 0"])
    return f"{start}{terms(3)}{end}"
