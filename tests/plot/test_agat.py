import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xlmm

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def eeg():
    return xlmm.datasets.crossed_erp(n_subjects=8, n_items=10)


def drawn(data, values, **options):
    ax = xlmm.plot.agat(data, values, ax=Figure().add_subplot(), **options)
    ax.figure.draw_without_rendering()
    return {artist.get_label(): artist for artist in [*ax.lines, *ax.patches]}, ax


def test_the_waveform_and_window_are_the_regions(eeg):
    values = eeg.lmm.roi(peak="min", search=(0.3, 0.6), window=0.08)
    parts, _ = drawn(eeg.transpose(), values, conditions="condition")
    trials = eeg.sel(channel=values["channel"].item())
    np.testing.assert_allclose(parts["AGAT"].get_ydata(), trials.mean("trial"), atol=1e-4)
    related = trials[trials["condition"] == "related"].mean("trial")
    np.testing.assert_allclose(parts["related"].get_ydata(), related, atol=1e-4)
    assert parts["window"].get_x() == pytest.approx(float(values["time"]) - 0.05)
    assert parts["window"].get_width() == pytest.approx(0.1)
    assert parts["search range"].get_x() == pytest.approx(0.29)


def test_a_biased_source_is_labelled(eeg):
    with pytest.warns(xlmm.ValidityWarning):
        values = eeg.lmm.roi(peak="min", source="difference", conditions="condition")
    assert "biased" in drawn(eeg, values)[1].get_title()


def test_an_image_and_a_row_of_channels(eeg):
    power = -eeg * xr.DataArray([0.2, 1.0, 0.3], coords={"frequency": [4, 8, 12]})
    parts, _ = drawn(power, power.lmm.roi(peak="max", search={"time": (0.3, 0.6)}, window={"frequency": 8}))
    assert (parts["window"].get_y(), parts["window"].get_height()) == (2, 12)
    scalp = eeg.sel(time=0.4)
    parts, _ = drawn(scalp, scalp.lmm.roi(peak="min"))
    assert parts["peak"].get_xdata() == scalp.mean("trial").argmin("channel").item()


def test_other_data_are_refused(eeg):
    values = eeg.lmm.roi(peak="min", search=(0.3, 0.6))
    for data, region in [(eeg, eeg), (eeg[:, 0], values), (eeg.sel(time=slice(0, 0.2)), values)]:
        with pytest.raises(ValueError, match="Pass the"):
            xlmm.plot.agat(data, region)


def test_global_field_power_is_drawn_for_the_channels_searched(eeg):
    channels = ["Fz", "Cz", "Pz", "O1"]
    values = eeg.lmm.roi(peak="gfp", search={"time": (0.3, 0.6), "channel": channels})
    curve = drawn(eeg, values)[0]["global field power"].get_ydata()
    np.testing.assert_allclose(curve, eeg.sel(channel=channels).mean("trial").std("channel"), atol=1e-4)
