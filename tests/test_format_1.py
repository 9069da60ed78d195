"""What was saved in format 1 opens whole, in every release. The files in `format_1/` are never rewritten."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlmm

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning", "ignore:The data type")
FOLDER = Path(__file__).with_name("format_1")


@pytest.fixture(params=["netcdf", "lazy zarr"])
def stored(request, tmp_path):
    def load(name):
        dataset = xr.load_dataset(FOLDER / f"{name}.nc", engine="h5netcdf")
        if request.param == "netcdf":
            return dataset
        dataset.drop_encoding().to_zarr(tmp_path / name, mode="w", consolidated=False)
        return xr.open_zarr(tmp_path / name, consolidated=False)

    plt.switch_backend("agg")
    yield load
    plt.close("all")


def test_a_stored_fit_still_belongs_to_its_data(stored):
    eeg, fit = stored("data")["eeg"], stored("fit")
    fresh = eeg.lmm.fit(fit.attrs["formula"])
    for name in ("beta", "se", "df", "F", "sd", "modes", "loglik"):
        np.testing.assert_allclose(fit[name], fresh[name], rtol=1e-4, atol=1e-6)
    xr.testing.assert_allclose(eeg.lmm.marginalize(fit), eeg.lmm.marginalize(fresh), atol=1e-4)
    assert eeg.lmm.permute(fit, n_resamples=19, seed=1).lmm.tfce()["p"].notnull().all()
    assert fit.lmm.compare(eeg.lmm.fit("~ condition + scale(frequency) + (1|subject)"))["p"].notnull().all()


def test_a_stored_null_gives_the_stored_result(stored):
    xr.testing.assert_allclose(stored("null").lmm.tfce()["p"], stored("result")["p"])
    assert stored("null").lmm.correct("fdr", p_values="satterthwaite")["p"].min() < 0.05
    assert "39 resamples (seed 1)" in stored("null").lmm.summary()


@pytest.mark.parametrize("name", ["fit", "result"])
def test_estimates_and_figures(stored, name):
    dataset = stored(name)
    effect = dataset["beta"].sel(coef="condition[T.unrelated]").values
    np.testing.assert_allclose(dataset.lmm.contrast("condition")["estimate"][0], effect)
    np.testing.assert_allclose(dataset.lmm.predict("condition")["estimate"].diff("condition")[0], effect)
    assert dataset.attrs["formula"] in dataset.lmm.summary()
    assert dataset.lmm.plot().axes and dataset.lmm.explore().children


def test_a_stored_result(stored, tmp_path):
    result = stored("result")
    table = result.lmm.clusters()
    assert table["size"].sum() == (result["p"] <= 0.05).sum() > 0
    assert "Pz" in table["channels"][0] and table["start"][0] <= 0.4 <= table["end"][0]
    assert np.array_equal(result.lmm.to_mne("condition")[1], result["p"][0] <= 0.05)
    assert "39 resamples" in Path(result.lmm.report(tmp_path / "report.html")).read_text("utf-8")


def test_the_newer_figures_take_stored_files_and_claim_no_band():
    eeg = xr.load_dataarray(FOLDER / "data.nc")
    fit, result = (xr.load_dataset(FOLDER / f"{name}.nc") for name in ("fit", "result"))
    row, text = result.lmm.clusters().iloc[0], result.lmm.summary()
    assert row["estimate"] < 0 and np.isnan(row["lower"]) and "band" not in text
    assert "model-based interval" in xlmm.plot.influence(eeg, result).get_supxlabel().replace("\n", " ")
    assert xlmm.plot.residuals(eeg, fit).axes and eeg.lmm.intervals(fit, n_resamples=39)["lower"].notnull().all()
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("fit", lambda ds: ds.lmm.predict()),
        ("fit", lambda ds: ds.lmm.contrast("condition")),
        ("fit", lambda ds: ds.lmm.compare(ds)),
        ("fit", lambda ds: xlmm.permute(xr.load_dataarray(FOLDER / "data.nc"), ds)),
        ("null", lambda ds: ds.lmm.tfce()),
        ("result", lambda ds: ds.lmm.clusters()),
        ("result", lambda ds: ds.lmm.summary()),
        ("result", lambda ds: ds.lmm.plot()),
        ("result", lambda ds: ds.lmm.explore()),
        ("result", lambda ds: ds.lmm.to_mne()),
    ],
)
def test_a_newer_format_is_refused(name, use):
    newer = xr.load_dataset(FOLDER / f"{name}.nc").assign_attrs(xlmm_format=2, xlmm_version="9.0")
    with pytest.raises(ValueError, match="format 2, saved by xlmm 9.0.*Upgrade"):
        use(newer)


def test_a_tampered_formula_runs_nothing(tmp_path):
    fit, eeg = xr.load_dataset(FOLDER / "fit.nc"), xr.load_dataarray(FOLDER / "data.nc")
    call = f"open('{(tmp_path / 'made').as_posix()}', 'w')"
    fit.attrs |= {name: fit.attrs[name].replace("scale(frequency)", call) for name in ("formula", "design")}
    for use in (fit.lmm.predict, lambda: eeg.lmm.permute(fit)):
        with pytest.raises(ValueError, match="not allowed in a formula"):
            use()
    assert not list(tmp_path.iterdir())
