"""A cell without trials costs only what cannot be estimated, in every method."""

import numpy as np
import pytest
import xarray as xr

import xlmm
from tests.design.corpus import full_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(estimated|singular)")
FORMULA = "~ a * b + x + (1|subject)"
OPTIONS = {"n_resamples": 99, "seed": 1}


def trials(keep="a != 'lo' or b != 'r'"):
    table, rng = full_table().query(keep), np.random.default_rng(2)
    y = rng.normal(size=(len(table), 4)) + rng.normal(size=(12, 4))[table["subject"]] + table[["x"]].to_numpy()
    coords = {name: ("trial", column.to_numpy()) for name, column in table.assign(cell=table["a"] + table["b"]).items()}
    return xr.DataArray(y, coords | {"time": np.arange(4) / 10}, ("trial", "time"))


def test_the_warning_names_the_cell_the_column_and_the_terms():
    with pytest.warns(UserWarning, match=r"a=lo, b=r of a:b.*out a\[T.lo\]:b\[T.r\].*a on 1 of its 2.*of b is NaN"):
        fit = xlmm.fit(trials(), FORMULA)
    assert fit["df_num"].isel(time=0).to_series().to_dict() == {"a": 1, "b": 0, "x": 1, "a:b": 1}
    assert fit["p_term"].isnull().all("time").values.tolist() == [False, True, False, False]
    with pytest.warns(UserWarning, match="1 of 6 means.*a=lo, b=r"):
        fit.lmm.predict()
    with pytest.warns(UserWarning, match="1 of 1 contrasts.*no trial in the cell"):
        assert fit.lmm.contrast("b")["t"].isnull().all()
    with pytest.raises(ValueError, match="since there is no trial"):
        fit.lmm.contrast({"a[T.lo]:b[T.r]": 1})


@pytest.mark.parametrize("fixed", ["C(a, Sum) * C(b, Sum)", "relevel(b, 'r') * relevel(a, 'lo')", "ordered(a) * b"])
def test_what_is_estimable_does_not_depend_on_the_coding(fixed):
    data = trials()
    data = data.assign_coords(x=data["x"] * 1e6)
    usual, recoded = (data.lmm.fit(f"~ {terms} * x + (1|subject)").lmm for terms in ("a * b", fixed))
    for one, other in [(usual.predict("a"), recoded.predict("a")), (usual.contrast("a"), recoded.contrast("a"))]:
        np.testing.assert_allclose(one["se"], other["se"], rtol=1e-6)
    f = [np.sort(data.lmm.fit(f"~ {terms} * x + (1|subject)")["F"], axis=0) for terms in ("a * b", fixed)]
    np.testing.assert_allclose(*f, rtol=1e-6)


@pytest.mark.parametrize("correction", ["tfce", "fdr"])
def test_terms_that_can_be_tested_are_tested_as_in_the_model_of_cells(correction):
    data = trials()
    result = data.lmm.test(FORMULA, correction=correction, **OPTIONS)
    cells = data.lmm.test("~ cell + x + (1|subject)", correction=correction, **OPTIONS)
    xr.testing.assert_allclose(result["p"].sel(term="x"), cells["p"].sel(term="x"))
    assert result["p"].isnull().all("time").values.tolist() == [False, True, False, False]
    assert "b" not in set(result.lmm.clusters()["term"])
    assert "only the estimable part of each term was tested, of which b had none" in str(result.lmm.summary())


@pytest.mark.filterwarnings("error::xlmm.ValidityWarning")
def test_contrasts_are_resampled_from_a_saved_and_lazy_fit(tmp_path):
    data = trials()
    data.lmm.fit(FORMULA).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    result = data.chunk(time=2).lmm.permute(fit, terms=fit.lmm.contrast("b", by="a"), **OPTIONS).lmm.correct("max")
    assert result["p"].isnull().all("time").values.tolist() == [False, True, False]
    cells = data.lmm.fit("~ cell + x + (1|subject)").lmm.contrast("cell").sel(contrast=["midr - midl"])
    expected = data.lmm.test("~ cell + x + (1|subject)", terms=cells, correction="max", **OPTIONS)
    np.testing.assert_allclose(result["p"][2], expected["p"][0])


def test_three_cells_of_four_leave_no_term_to_test():
    data = trials("a != 'mid' and (a != 'lo' or b != 'r')")
    result = data.lmm.test("~ a * b + (1|subject)", **OPTIONS)
    assert result["term"].values.tolist() == ["a", "b", "a:b"] and result["p"].isnull().all()
    with pytest.raises(ValueError, match="No term can be tested"):
        data.lmm.meld("~ a * b + (1|subject)", **OPTIONS)


def test_random_slopes_and_two_stages_leave_the_cell_out_too():
    data = trials().isel(time=[0])
    with pytest.warns(UserWarning, match=r"random effects of 'subject' leave out a\[T.lo\]:b\[T.r\]"):
        fit = data.lmm.fit("~ a * b + (a * b|subject)", reml=False)
    np.testing.assert_allclose(fit["loglik"], data.lmm.fit("~ cell + (cell|subject)", reml=False)["loglik"], atol=1e-4)
    ours, cells = (data.lmm.two_stage(f"~ {fixed} + x + (1|subject)")["F"] for fixed in ("a * b", "cell"))
    np.testing.assert_allclose(ours.sel(term="x"), cells.sel(term="x"))
    assert ours.sel(term="b").isnull().all()


def test_a_slope_that_one_level_cannot_have():
    data = trials("x < 9")
    data = data.assign_coords(dose=data["z"].where(data["a"] != "hi", 0))
    with pytest.warns(UserWarning, match="linear combination"):
        fit = data.lmm.fit("~ a * dose + (1|subject)")
    assert fit.lmm.predict("a")["estimate"].isnull().all("time").values.tolist() == [True, False, False]
    assert fit.lmm.predict("a", at={"dose": 0})["estimate"].notnull().all()
