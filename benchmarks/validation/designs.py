"""The simulated situations in which error rates are measured, here and in the test suite.

Each is a map of 5 channels x 24 times with smooth noise and smoother random effects. SDs are 1 for trials,
0.5 for subjects, 0.3 for items and, where there are any, 0.5 for slopes. 15% of the trials are lost.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xlmm.sim import Component, Design, Noise, hanning

SPACE = {"channels": 5, "times": (0.0, 0.23), "sfreq": 100.0}
INTERCEPTS = "(1|subject) + (1|item)"
TWO = {"c": ["a", "b"]}
TRIALS = Noise(smooth=0.015, spatial=0.1)


def varying(per: str, sd: float = 0.5, slope: str | None = None, **options) -> Noise:
    return Noise(sd=sd, per=per, slope=slope, smooth=0.03, spatial=0.15, **options)


def bump(formula: str, beta) -> Component:
    """An effect over half of the epoch, largest at Cz."""
    return Component(hanning(0.12, 0.14), formula, beta=beta, pattern="Cz")


BASE = (TRIALS, varying("subject"), varying("item", 0.3))
BY_SUBJECT, BY_ITEM = varying("subject", slope="c"), varying("item", slope="c")


@dataclass(frozen=True)
class Case:
    """A situation in which `term` has no effect. `effect` is the size that is added to measure power."""

    name: str
    design: Design
    noise: tuple[Noise, ...] = BASE
    fixed: str = "c"
    random: str = INTERCEPTS
    term: str = "c"
    effect: float = 0.5
    real: tuple[Component, ...] = ()

    @property
    def formula(self) -> str:
        return f"~ {self.fixed} + {self.random}"

    @property
    def signal(self) -> Component:
        """The term's effect: the last level against the others, or the slope of a numeric predictor."""
        if self.term == "c:g":
            return bump("~ c * g", self.effect * np.array([0.25, -0.5, -0.5, 1]))
        return bump("~ c", [0] * (len(self.design.within.get("c", "ab")) - 1) + [self.effect])

    def seed(self, seed: int) -> int:
        """A seed of its own, so that the rows of a table are independent."""
        return zlib.crc32(f"{self.name} {seed}".encode())

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        table = self.design.table(rng)
        if "w" in table:
            table["c"] = 0.6 * table["w"] + 0.8 * table["c"]
        if "/" in self.random:
            table["contact"] = table["subject"] + table["item"]
        if "voice" in self.random:
            table["voice"] = rng.permutation(len(table)) % 10
        return table


def crossed(n_subjects: int, n_items: int) -> list[Case]:
    """Seven ways for a two-level factor to meet subjects and items. The formula has intercepts only."""
    within = Design(n_subjects, n_items, within=TWO, lost=0.15)
    items = Design(n_subjects, n_items, between_items=TWO, lost=0.15)
    subjects = Design(n_subjects, n_items, between_subjects=TWO, lost=0.15)
    small = (replace(BY_SUBJECT, sd=0.25), replace(BY_ITEM, sd=0.25))
    cases = [
        Case("Within both, no slopes", within, effect=0.22),
        Case("Within both, subject slopes", within, (*BASE, BY_SUBJECT), effect=0.5),
        Case("Within both, both slopes", within, (*BASE, BY_SUBJECT, BY_ITEM), effect=0.6),
        Case("Within both, both slopes at SD 0.25", within, (*BASE, *small), effect=0.36),
        Case("Between items, no slopes", items, effect=0.48),
        Case("Between items, subject slopes", items, (*BASE, BY_SUBJECT), effect=0.65),
        Case("Between subjects, item slopes", subjects, (*BASE, BY_ITEM), effect=1.05),
    ]
    return [replace(case, effect=case.effect * (800 / n_subjects / n_items) ** 0.36) for case in cases]


def rough() -> list[Case]:
    """Those of 12 x 12 with independent features, on which an exact Holm's correction errs in 0.049 of runs."""
    return [replace(c, noise=tuple(replace(s, smooth=0, spatial=0) for s in c.noise)) for c in crossed(12, 12)]


def faint() -> list[Case]:
    """Slopes too small to show in the data, or none, where the flip comes closest to erring too often."""
    within, lists = Design(12, 12, within=TWO, lost=0.15), Design(12, 12, counterbalanced=TWO, lost=0.15)
    slopes = [replace(source, sd=0.2) for source in (BY_SUBJECT, BY_ITEM)]
    broad = [replace(source, sd=0.15, smooth=0.1, spatial=0.5) for source in slopes]
    maximal = "(1 + c|subject) + (1 + c|item)"
    return [
        Case("Both slopes at SD 0.15, as broad as the map", within, (*BASE, *broad)),
        Case("Subject slopes in a small part of the map", within, real=(_early(0.5),)),
        Case("Counterbalanced, no slopes", lists),
        Case("Counterbalanced, both slopes at SD 0.2", lists, (*BASE, *slopes)),
        Case("The same, with slopes in the formula", lists, (*BASE, *slopes), random=maximal),
        Case("24 x 60, 85% of the trials lost", Design(24, 60, counterbalanced=TWO, lost=0.85), (*BASE, *slopes)),
    ]


def groups(small: int, large: int, ratio: float, name: str) -> Case:
    """Two groups of subjects, the smaller with `ratio` times the SDs of the larger."""
    design = Design(small + large, 12, between_subjects={"c": {"a": small, "b": large}}, lost=0.15)
    noise = tuple(replace(source, scale={"c": {"a": ratio}}) for source in BASE[:2])
    return Case(name, design, noise, random="(1|subject)", effect=1.3 * ratio**0.8)


def further() -> list[Case]:
    """Other terms and formulas, on 16 subjects and 16 items unless the name says otherwise."""
    within, slopes = Design(16, 16, within=TWO, lost=0.15), (*BASE, BY_SUBJECT, BY_ITEM)
    return [
        Case("Three-level factor", replace(within, within={"c": ["a", "b", "c"]}), slopes, effect=0.9),
        Case(
            "Continuous predictor beside a correlated real effect",
            Design(16, 16, covariates={"c": "item", "w": "item"}, lost=0.15),
            (*BASE, replace(BY_SUBJECT, sd=0.25)),
            fixed="c + w",
            real=(bump("~ w", [0, 1]),),
            effect=0.65,
        ),
        Case(
            "Slopes in the formula",
            replace(within, n_subjects=12, n_items=12),
            slopes,
            random="(1 + c|subject) + (1 + c|item)",
            effect=1.1,
        ),
        Case(
            "Within x between interaction, both main effects real",
            replace(within, between_subjects={"g": ["a", "b"]}),
            (*BASE, BY_SUBJECT),
            fixed="c * g",
            term="c:g",
            real=(bump("~ c + g", [0, 1, 1]),),
            effect=1.4,
        ),
        Case("Counterbalanced lists", Design(16, 16, counterbalanced=TWO, lost=0.15), slopes, effect=1.0),
        Case(
            "Channels nested in 8 patients",
            Design(8, 6, within=TWO, repeats=4, lost=0.15),
            (TRIALS, varying("subject"), BY_SUBJECT, varying("contact"), varying("contact", slope="c")),
            random="(1|subject/item)",
            effect=1.2,
        ),
        groups(8, 13, 1, "Groups of 8 and 13"),
    ]


def _by_subject(table: pd.DataFrame) -> np.ndarray:
    codes = pd.factorize(table["subject"], sort=True)[0]
    return np.geomspace(0.5, 2.5, codes.max() + 1)[codes]


def stressed() -> list[Case]:
    """Data that break the model's assumptions, on 16 subjects and 16 items unless the name says otherwise."""
    within, slopes = Design(16, 16, within=TWO, lost=0.15), (*BASE, BY_SUBJECT, BY_ITEM)
    rare = Design(16, 20, between_items={"c": {"a": 4, "b": 1}}, lost=0.15)
    oddball = replace(within, n_items=8, within={"c": {"a": 4, "b": 1}})
    noisy_b = replace(TRIALS, scale={"c": {"b": 3}})
    voices = (*slopes, varying("voice", 0.3), varying("voice", slope="c"))
    eight = replace(within, n_subjects=8)
    return [
        Case(
            "Heavy tails (t with 3 df) in every source",
            within,
            tuple(replace(s, df=3) for s in slopes),
            effect=0.85,
        ),
        Case("Subjects' noise from 0.5 to 2.5", within, (replace(TRIALS, scale=_by_subject), *BASE[1:])),
        Case("One condition 3 times as noisy", within, (noisy_b, *BASE[1:]), effect=0.9),
        Case("80:20 trials", oddball, (*BASE, BY_SUBJECT), effect=0.75),
        Case("80:20 trials, the rare 3 times as noisy", oddball, (noisy_b, *BASE[1:]), effect=1.3),
        Case("80:20 items (16 and 4)", rare, (*BASE, BY_SUBJECT), effect=1.2),
        Case("8 subjects, subject slopes", eight, (*BASE, BY_SUBJECT), effect=1.1),
        Case("8 subjects, both slopes", eight, slopes, effect=1.2),
        Case("8 subjects, no items", eight, (*BASE[:2], BY_SUBJECT), random="(1|subject)", effect=1.1),
        Case(
            "Three crossed factors, slopes on all",
            within,
            voices,
            random=f"{INTERCEPTS} + (1|voice)",
            effect=1.2,
        ),
        groups(8, 13, 2, "Groups of 8 and 13, the smaller twice as variable"),
        groups(5, 16, 3, "Groups of 5 and 16, the smaller 3 times as variable"),
    ]


def _early(sd: float) -> Component:
    """Subject slopes at a few samples of a few channels only, as a real component has them."""
    return Component(
        hanning(0.06, 0.1), "~ c + (0 + dummy(c, 'b')|subject)", beta=[0, 0], sd={"subject": [sd]}, pattern="Cz"
    )


def few() -> list[Case]:
    """Designs in which two to five levels must be the unit, or slopes vary in a small part of the map only."""
    alone, within = (*BASE[:2], BY_SUBJECT), Design(3, 40, within=TWO, lost=0.15)
    unequal = replace(BY_SUBJECT, scale=_by_subject)
    return [
        Case("2 subjects", replace(within, n_subjects=2), alone, random="(1|subject)", effect=60),
        Case("3 subjects", within, alone, random="(1|subject)", effect=8),
        Case("5 subjects", replace(within, n_subjects=5), alone, random="(1|subject)", effect=2),
        Case(
            "5 subjects, slope SDs from 0.25 to 1.25",
            replace(within, n_subjects=5),
            (*BASE[:2], unequal),
            random="(1|subject)",
            effect=3,
        ),
        Case(
            "4 subjects, heavy tails",
            replace(within, n_subjects=4),
            tuple(replace(s, df=3) for s in alone),
            random="(1|subject)",
            effect=3,
        ),
        Case("3 subjects x 40 items, no slopes", within, effect=0.6),
        Case("3 subjects x 40 items, both slopes", within, (*BASE, BY_SUBJECT, BY_ITEM), effect=2),
        groups(3, 16, 3, "Groups of 3 and 16, the smaller 3 times as variable"),
        groups(5, 16, 1, "Groups of 5 and 16, equally variable"),
        Case("20 x 160, local subject slopes", Design(20, 160, counterbalanced=TWO), effect=0.3, real=(_early(0.4),)),
    ]
