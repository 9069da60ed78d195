"""Trial tables reach the right trials. Each trial's signal is its own `rt`, so a wrong join shows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = pd.DataFrame(
    {
        "subject": np.repeat(["02", "05", "10"], 4),
        "order": np.tile([1, 2, 3, 4], 3),
        "word": list("abcdbcdacdab"),
        "rt": np.arange(12) + 0.5,
    }
)
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def save(folder, name="sub-{}_epo.nc", columns=(), table=TABLE):
    for subject, rows in table.groupby("subject"):
        coords = {column: ("trial", rows[column].to_numpy()) for column in columns}
        path = folder / name.format(subject)
        path.parent.mkdir(exist_ok=True)
        xr.DataArray(rows["rt"].to_numpy(), coords, "trial").to_netcdf(path, engine="scipy")
    return folder / name.format("*")


def assert_joined(data):
    assert data.size == 12
    np.testing.assert_array_equal(data["rt"], data)


def test_by_keys_in_any_order_and_spelling(tmp_path):
    files = save(tmp_path, columns=["order"])
    for subjects in (SHUFFLED["subject"], "sub-" + SHUFFLED["subject"], SHUFFLED["subject"].astype(int)):
        SHUFFLED.assign(subject=subjects).rename(columns={"subject": "Participant_ID", "order": "ORDER"}).to_csv(
            tmp_path / "t.csv"
        )
        data = xlmm.read_epochs(files, metadata=tmp_path / "t.csv")
        assert_joined(data)
        assert data["subject"].values.tolist() == TABLE["subject"].tolist()


def test_by_order_within_subject_and_overall(tmp_path):
    files = save(tmp_path)
    assert_joined(xlmm.read_epochs(files, metadata=TABLE.sort_values(["order", "word"])))
    assert_joined(xlmm.read_epochs(files, metadata=TABLE[["rt"]]))


def test_a_table_for_each_subject(tmp_path):
    files = save(tmp_path, "s{}.nc")
    for subject, rows in TABLE.groupby("subject"):
        rows[["word", "rt"]].to_csv(tmp_path / f"s{subject}_log.tsv", sep="\t", index=False)
    assert_joined(xlmm.read_epochs(files, metadata=tmp_path / "*_log.tsv"))
    assert_joined(xlmm.read_epochs(files, metadata={f"s{s}": rows[["rt"]] for s, rows in TABLE.groupby("subject")}))


def test_tables_of_subjects_and_of_items(tmp_path):
    people = pd.DataFrame({"participant_id": ["sub-10", "sub-99", "sub-05", "sub-02"], "age": [10, 99, 5, 2]})
    words = pd.DataFrame({"word": list("dcbae"), "rank": [4, 3, 2, 1, 5]})
    data = xlmm.read_epochs(save(tmp_path), metadata=[TABLE, people, words])
    assert data["age"].values.tolist() == TABLE["subject"].astype(int).tolist()
    assert data["rank"].values.tolist() == ["abcd".index(word) + 1 for word in TABLE["word"]]


def test_mismatches_give_numbers_and_examples(tmp_path):
    with pytest.raises(ValueError, match="3 rows for 4 trials of subject '05'"):
        xlmm.read_epochs(save(tmp_path), metadata=TABLE.drop(5))
    with pytest.raises(ValueError, match="11 rows for 12 trials"):
        xlmm.read_epochs(save(tmp_path), metadata=TABLE[["rt"]].drop(5))
    with pytest.raises(ValueError, match=r"no row for 1 of 12 trials.*\('05', '2'\)"):
        xlmm.read_epochs(save(tmp_path, columns=["order"]), metadata=TABLE.drop(5))
    with pytest.raises(ValueError, match="no row for 4 of 12 trials.*'10'. 4 of its 12 rows match no trial: '11'"):
        xlmm.read_epochs(save(tmp_path), metadata=TABLE.replace("10", "11"))
    with pytest.raises(ValueError, match="key 'nr' is no column"):
        xlmm.read_epochs(save(tmp_path), metadata=TABLE, on="nr")


def test_a_sorted_table_is_not_joined_by_order(tmp_path):
    table = TABLE.rename(columns={"order": "trial"}).sort_values(["subject", "word"])
    with pytest.raises(ValueError, match=r"'trial' is not in order.*on=\['subject', 'trial'\]"):
        xlmm.read_epochs(save(tmp_path), metadata=table)
    data = xlmm.read_epochs(save(tmp_path), metadata=table, on=["subject", "trial"])
    assert_joined(data)
    assert data["trial_number"].values.tolist() == TABLE["order"].tolist()


def test_shared_columns_check_a_join_by_order(tmp_path):
    table = TABLE.assign(side=list("llrr") * 3)[["subject", "side", "rt"]]
    files = save(tmp_path, columns=["side"], table=table)
    assert_joined(xlmm.read_epochs(files, metadata=table))
    with pytest.raises(ValueError, match="disagree on 'side' in 12 of 12 trials"):
        xlmm.read_epochs(files, metadata=table[::-1])
    with pytest.warns(UserWarning, match="The table's values are used"):
        data = xlmm.read_epochs(files, metadata=table.replace("l", "left"), on="subject")
    assert set(data["side"].values) == {"left", "r"}


def test_rows_of_rejected_epochs_are_counted(tmp_path):
    table = TABLE.rename(columns={"order": "epoch"})
    with pytest.warns(UserWarning, match="1 of 12 rows match no trial"):
        data = xlmm.read_epochs(save(tmp_path, columns=["epoch"], table=table.drop(5)), metadata=table)
    np.testing.assert_array_equal(data["rt"], data)


def test_one_file_of_many_subjects(tmp_path):
    xr.DataArray(TABLE["rt"].to_numpy(), {"trial": range(12)}).to_netcdf(tmp_path / "all.nc")
    for table in (TABLE, SHUFFLED.rename_axis("trial")):
        data = xlmm.read_epochs(tmp_path / "all.nc", metadata=table)
        assert_joined(data)
        assert data["subject"].values.tolist() == TABLE["subject"].tolist()


@pytest.mark.parametrize("name", ["{}_clean.nc", "vp{}.nc", "{}/epochs.nc"])
def test_subjects_from_file_names_give_way_to_the_table(tmp_path, name):
    data = xlmm.read_epochs(save(tmp_path, name), metadata=TABLE.sort_values("order", kind="stable"))
    assert_joined(data)
    assert data["subject"].values.tolist() == TABLE["subject"].tolist()


@pytest.mark.parametrize("name", ["s{}_run_2.nc", "{}_2.nc"])
def test_a_run_number_is_not_taken_for_the_subject(tmp_path, name):
    named = TABLE.replace({"02": "ann", "05": "bo", "10": "cy"}) if name[0] == "{" else TABLE
    people = pd.DataFrame({"subject": [2, 5, 10], "age": [20, 30, 40]})
    with pytest.raises(ValueError, match="no row for 12 of 12 trials.*give pattern="):
        xlmm.read_epochs(save(tmp_path, name, table=named), metadata=people)


def test_several_files_of_a_subject(tmp_path):
    save(tmp_path, "s{}_go.nc")
    save(tmp_path, "s{}_stop.nc")
    with pytest.warns(UserWarning, match="Each of 6 files was taken for a subject"):
        xlmm.read_epochs(tmp_path / "*.nc")
    data = xlmm.read_epochs(tmp_path / "*.nc", pattern="s{subject}_{condition}.nc")
    assert data["subject"].values[::4].tolist() == ["02", "02", "05", "05", "10", "10"]
    assert data["condition"].values[::4].tolist() == ["go", "stop"] * 3
    save(tmp_path, "young/{}.nc")
    save(tmp_path, "old/{}.nc")
    with pytest.raises(ValueError, match="Several files are called '02', '05', '10'"):
        xlmm.read_epochs(tmp_path / "*/*.nc")


def test_names_that_the_signal_uses_and_categories(tmp_path):
    xr.DataArray(np.eye(12), {"time": np.arange(12.0)}, ("trial", "time")).to_netcdf(tmp_path / "a.nc")
    table = TABLE.assign(time=TABLE["rt"], word=pd.Categorical(TABLE["word"], list("dcba")))
    with pytest.warns(UserWarning, match="'time' is called 'trial_time'"):
        data = xlmm.read_epochs(tmp_path / "a.nc", metadata=table)
    assert data["time"].dims == ("time",)
    assert data["word"].attrs["levels"] == '["d", "c", "b", "a"]'
