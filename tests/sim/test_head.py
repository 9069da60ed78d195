import mne
import numpy as np
import pytest

from xlmm import sim

ONE = sim.Design(1, 1)
CENTRE = np.array([0, 0, 0.04])
PLACES = np.array([[0.02, -0.03, 0.08], [-0.04, 0.01, 0.06]])
TURNS = np.array([[0, 0.6, 0.8], [1.0, 0, 0]])
DIPOLES = [sim.Dipole(place, 3 * turn) for place, turn in zip(PLACES, TURNS)]


def scalp(pattern, channels=19, **options):
    component = sim.Component(pattern=pattern)
    return sim.epochs(ONE, component, channels=channels, times=None, dtype=float, **options)[0]


@pytest.fixture(scope="module")
def model():
    """The built-in electrodes and their sphere, as MNE's own objects."""
    cap = scalp(None)
    info = mne.create_info(list(cap["channel"].values), 100.0, "eeg")
    places = dict(zip(info["ch_names"], np.column_stack([cap[axis] for axis in "xyz"])))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    return info, mne.make_sphere_model(CENTRE, 0.095, verbose="error")


@pytest.fixture(scope="module")
def forward(model):
    sources = mne.setup_volume_source_space(pos={"rr": PLACES, "nn": TURNS}, verbose="error")
    return mne.make_forward_solution(model[0], None, sources, model[1], verbose="error")


def test_dipoles_give_the_field_that_mne_simulates(model, forward):
    dipoles = mne.Dipole([0, 0.01], PLACES, [1e-9, 1e-9], TURNS, [1, 1])
    fixed, activity = mne.make_forward_dipole(dipoles, model[1], model[0], verbose="error")
    volts = mne.apply_forward(fixed, activity, model[0], verbose="error").data
    turned = mne.convert_forward_solution(forward, surf_ori=True, verbose="error")
    for channels in (19, forward, turned):
        np.testing.assert_allclose(scalp(DIPOLES[0], channels), 1e6 * volts[:, 0], rtol=1e-5)
        np.testing.assert_allclose(scalp(DIPOLES, channels, units="V"), volts.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(scalp(sim.Dipole(PLACES[1] + 0.002), fixed), 1e6 * volts[:, 1], rtol=1e-5)
    with pytest.raises(ValueError, match="orientations are fixed"):
        scalp(DIPOLES[0], fixed)


def test_a_central_dipole_gives_a_cosine_and_the_sphere_follows_the_electrodes():
    field = scalp(sim.Dipole(CENTRE, (0, 0, 1)))
    np.testing.assert_allclose(field / field.sel(channel="Cz"), (field["z"] - 0.04) / 0.095, atol=1e-3)
    moved = field.assign_coords(y=field["y"] + 0.02)
    outwards = sim.Dipole(PLACES[0] + [0, 0.02, 0], PLACES[0] - CENTRE)
    np.testing.assert_allclose(scalp(outwards, moved), scalp(sim.Dipole(PLACES[0])), rtol=1e-4, atol=1e-6)


def test_magnetometers_see_the_field_of_a_current_element():
    """Outside a sphere the radial field is that of the dipole alone, by Biot and Savart's law."""
    cap = scalp(None)
    outwards = (np.column_stack([cap[axis] for axis in "xyz"]) - CENTRE) / 0.095
    info = mne.create_info(19, 100.0, "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", np.eye(4))
    for channel, normal in zip(info["chs"], outwards):
        across = np.linalg.svd(normal[None])[2][1:]
        channel["loc"] = np.r_[CENTRE + 0.12 * normal, across.ravel(), normal]
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    sources = mne.setup_volume_source_space(pos={"rr": PLACES, "nn": TURNS}, verbose="error")
    conductor = mne.make_sphere_model(CENTRE, None, verbose="error")
    meg = mne.make_forward_solution(info, None, sources, conductor, verbose="error")
    gap = CENTRE + 0.12 * outwards - PLACES[0]
    tesla = 1e-7 * 1e-9 * np.sum(np.cross(TURNS[0], gap) * outwards, axis=1) / np.linalg.norm(gap, axis=1) ** 3
    np.testing.assert_allclose(scalp(DIPOLES[0], meg, units="fT"), 1e15 * tesla, rtol=1e-3)
    with pytest.raises(ValueError, match="'fT', 'T'"):
        scalp(DIPOLES[0], meg)


@pytest.mark.parametrize("copies", [1, 10])
def test_noise_has_the_covariance_of_its_sources(copies):
    gains = np.column_stack([scalp(dipole) for dipole in DIPOLES])
    expected, noise = copies * 25 * gains @ gains.T, sim.Noise("white", 5, sources=DIPOLES * copies)
    trials = sim.epochs(sim.Design(10, 20), noise=noise, channels=19, seed=0)
    running = sim.continuous(sim.Design(1, 120), noise=noise, channels=19, seed=0)["signal"][0]
    for values in (trials.transpose("channel", ...).values.reshape(19, -1), running.values):
        np.testing.assert_allclose(np.cov(values), expected, atol=0.05 * expected.max())


def test_random_sources_stay_put_within_an_experiment_and_follow_the_seed():
    noise = sim.Noise("pink", 5, sources=3)
    first, again, other = (sim.epochs(sim.Design(20, 30), noise=noise, channels=19, seed=s) for s in (0, 0, 1))
    assert first.equals(again)
    for data, rank in ((first.values, 3), (np.vstack([first, other]), 6)):
        assert np.linalg.matrix_rank(np.cov(data[:, :, 0].T), rtol=1e-9) == rank


def test_power_through_a_head_is_that_of_the_projected_amplitudes():
    design, effect, noise = sim.Design(10, 8, within={"c": ["a", "b"]}), *(scalp(d).mean().item() for d in DIPOLES)
    options = {"tests": "two_stage", "n_runs": 400, "seed": 0}
    source = sim.Component(formula="~ c", beta=[0, 0.4 * noise / effect], pattern=DIPOLES[0])
    projected = sim.power(design, source, sim.Noise(sources=DIPOLES[1]), channels=19, **options)
    plain = sim.power(design, sim.Component(formula="~ c", beta=[0, 0.4]), sim.Noise(), **options)
    assert 0.4 < plain["power"].item() < 0.8
    assert projected["power"].item() == pytest.approx(plain["power"].item(), abs=0.1)


def test_bad_sources(forward):
    cases = {
        "three numbers": lambda: sim.Dipole((0, 1)),
        "orientation is zero": lambda: sim.Dipole(CENTRE, (0, 0, 0)),
        "outside the brain": lambda: scalp(sim.Dipole((0, 5, 20))),
        "nearest source": lambda: scalp(sim.Dipole((0, 5, 20)), forward),
        "no outward direction": lambda: scalp(sim.Dipole(CENTRE)),
        "give channels": lambda: scalp(DIPOLES, None),
        "No head can be fitted": lambda: scalp(DIPOLES, scalp(None, 3).assign_coords(z=lambda d: d["z"] + 0.01)),
        "positive whole number": lambda: sim.Noise(sources=0),
        "leave spatial out": lambda: sim.Noise(sources=3, spatial=0.1),
    }
    for text, call in cases.items():
        with pytest.raises(ValueError, match=text):
            call()
