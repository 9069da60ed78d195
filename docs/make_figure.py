"""Draw the figures of the README and of the first page: python docs/make_figure.py"""

from pathlib import Path

import xlmm

result = xlmm.datasets.crossed_erp().lmm.test("~ condition + (1|subject) + (1|item)", seed=1)
figure = result.lmm.plot(channel="Pz", time=(0.3, 0.5))
figure.savefig(Path(__file__).with_name("overview.png"), dpi=140)

result = xlmm.datasets.photometry().lmm.test("~ cue + (1 + cue|subject)", seed=1)
result.lmm.plot().savefig(Path(__file__).with_name("photometry.png"), dpi=110)
