"""Draw the README's figure: python docs/make_figure.py"""

from pathlib import Path

import xlmm

result = xlmm.datasets.crossed_erp().lmm.test("~ condition + (1|subject) + (1|item)", seed=1)
figure = result.lmm.plot(channel="Pz", time=(0.3, 0.5))
figure.savefig(Path(__file__).with_name("overview.png"), dpi=140)
