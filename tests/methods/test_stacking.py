import numpy as np
import pytest
import xarray as xr

import xlmm


@pytest.fixture
def patients():
    a = xlmm.datasets.broadband(2, sfreq=20, seed=1)
    b = xlmm.datasets.broadband(3, sfreq=20, seed=2).isel(trial=slice(250)).transpose("time", "trial", "channel")
    return {"a": a, "b": b}


def test_every_row_keeps_its_values_and_labels(patients):
    stacked = xlmm.stack_channels(patients)
    assert stacked.dims == ("trial", "time") and stacked.attrs["units"] == "a.u."
    assert stacked["time"].attrs["units"] == "s" and stacked.sizes["trial"] == 2 * 300 + 3 * 250
    for patient, array in patients.items():
        for channel in array["channel"].values:
            rows, source = stacked[stacked["channel"] == f"{patient}/{channel}"], array.sel(channel=channel)
            np.testing.assert_array_equal(rows, source.transpose("trial", "time"))
            np.testing.assert_array_equal(rows["image"], source["image"])
            assert (rows["patient"] == patient).all()
            assert (rows["category_effect"] == source["category_effect"].values).all()


def test_selection_and_empty_rows(patients):
    patients["b"].loc[{"channel": "E3"}][:, :10] = np.nan
    stacked = xlmm.stack_channels(patients, ["b/E3"])
    assert stacked.sizes["trial"] == 240 and set(stacked["channel"].values) == {"b/E3"}


def test_one_array_keeps_its_names_and_trial_labels(patients):
    stacked = xlmm.stack_channels(patients["a"].assign_coords(trial=np.arange(300) + 5))
    assert set(stacked["channel"].values) == {"E1", "E2"} and "patient" not in stacked.coords
    np.testing.assert_array_equal(stacked["source_trial"], np.tile(np.arange(300) + 5, 2))


def test_scalars_follow_their_patient_and_lazy_input_stays_lazy(patients):
    aged = {name: array.assign_coords(age=age).chunk() for (name, array), age in zip(patients.items(), [30, 40])}
    stacked = xlmm.stack_channels(aged)
    assert stacked.chunks is not None
    np.testing.assert_array_equal(stacked["age"], np.where(stacked["patient"] == "a", 30, 40))
    xr.testing.assert_equal(stacked.drop_vars("age"), xlmm.stack_channels(patients))


def test_times_may_differ_by_rounding_only(patients):
    b = patients["b"]
    assert xlmm.stack_channels({**patients, "b": b.assign_coords(time=b["time"] + 1e-9)}).sizes["time"] == 16
    with pytest.raises(ValueError, match="'time' coordinates"):
        xlmm.stack_channels({**patients, "b": b.assign_coords(time=b["time"] + 0.01)})


def test_mismatches_are_named(patients):
    b = patients["b"]
    with pytest.warns(UserWarning, match="block"):
        xlmm.stack_channels({**patients, "b": b.drop_vars("block")})
    for other, message in [
        (b.assign_attrs(units="V"), "units"),
        (b.isel(channel=0), "'channel'"),
        (b.assign_coords(image=b["image"].astype(str)), "text for some"),
        (b.assign_coords(channel=["E1", "E1", "E2"]), "used twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            xlmm.stack_channels({**patients, "b": other})
    with pytest.raises(ValueError, match="no channels.*E1"):
        xlmm.stack_channels(patients, ["E1"])
    with pytest.raises(ValueError, match="mapping"):
        xlmm.stack_channels(list(patients.values()))
