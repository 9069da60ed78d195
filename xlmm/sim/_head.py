"""Dipoles, and the head models through which the sensors see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from xlmm.sim._montage import CENTRE, RADIUS

_MOMENT = 1e-9  # a source of amplitude 1, in ampere-metres
# What a lead field in SI units is multiplied by. The first of each kind is its usual unit.
_UNITS = {"eeg": {"µV": 1e6, "uV": 1e6, "mV": 1e3, "V": 1.0}, "mag": {"fT": 1e15, "T": 1.0}}
_UNITS["grad"] = {"fT/cm": 1e13, "T/m": 1.0}
_FURTHEST = 0.02  # metres from a dipole to the source point that stands for it
_BRAIN = 0.9  # the innermost layer's share of the sphere's radius
_GRID = 0.01  # metres between the places that random sources may take in a sphere


@dataclass(frozen=True, eq=False)
class Dipole:
    """A source in the brain, as the `pattern` of a `Component` or one of the `sources` of a `Noise`.

    Their amplitudes are then dipole moments in nAm, of which 10 give about 1 µV at the scalp. The head is the MNE
    Forward given as `channels`, or else MNE's sphere of four layers, fitted to the electrodes.

    Parameters
    ----------
    position
        x (right), y (front) and z (up) in metres, in the frame of the channels' positions. For the built-in
        electrodes the head's centre is (0, 0, 0.04) and its radius 0.095. A Forward's nearest source point is used.
    orientation
        The direction of the current, of any length. By default outwards: normal to the cortex if the Forward has
        one, and else away from the head's centre.

    Examples
    --------
    >>> from xlmm import sim
    >>> p3 = sim.Component("P300", beta=40, pattern=sim.Dipole((0, -0.035, 0.085)))
    >>> eeg = sim.epochs(sim.Design(2, 3), p3, channels=19)
    >>> eeg[0].sel(time=0.3).idxmax().item()
    'Pz'
    """

    position: Sequence[float] | np.ndarray
    orientation: Sequence[float] | np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("position", *["orientation"] * (self.orientation is not None)):
            value = np.asarray(getattr(self, name))
            if value.shape != (3,) or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
                raise ValueError(f"The dipole's {name} is {getattr(self, name)!r}; give three numbers: x, y and z.")
        if self.orientation is not None and not np.any(self.orientation):
            raise ValueError("The dipole's orientation is zero; give a direction, or leave it out.")


def as_dipoles(given: Any) -> list[Dipole]:
    """One dipole or a list of them as a list, and anything else as an empty one."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    return items if all(isinstance(item, Dipole) for item in items) else []


def is_forward(given: Any) -> bool:
    return isinstance(given, dict) and {"sol", "source_rr", "source_nn", "info"} <= set(given)


class ForwardHead:
    """The lead field of an MNE Forward, in the signal's unit per nAm."""

    def __init__(self, forward: Any, units: str | None) -> None:
        info = forward["info"]
        self.names: list[str] = list(forward["sol"]["row_names"])
        rows = [info["ch_names"].index(name) for name in self.names]
        kinds = sorted({_mne().channel_type(info, row) for row in rows})
        if len(kinds) != 1 or kinds[0] not in _UNITS:
            raise ValueError(
                f"The Forward has channels of the kinds {kinds}; keep one of {list(_UNITS)}, with "
                "mne.pick_types_forward."
            )
        self.kind, self.units = kinds[0], units
        self.positions = np.array([info["chs"][row]["loc"][:3] for row in rows])
        if self.kind != "eeg":  # MEG sensors are placed in the device's frame
            self.positions = _mne().transforms.apply_trans(info["dev_head_t"], self.positions)
        self.places = np.asarray(forward["source_rr"], dtype=float)
        self.axes = np.reshape(forward["source_nn"], (len(self.places), -1, 3))  # one if fixed, three if free
        self.field = np.reshape(forward["sol"]["data"], (len(rows), *self.axes.shape[:2]))
        self.normals = self.axes[:, 0] if self.fixed else None
        if not self.fixed and all(space["type"] == "surf" for space in forward["src"]):
            self.normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])

    @property
    def fixed(self) -> bool:
        return self.axes.shape[1] == 1

    def gains(self, dipoles: Sequence[Dipole]) -> np.ndarray:
        """The (channel, dipole) signal of each at 1 nAm."""
        points = [self._nearest(dipole) for dipole in dipoles]
        return self.along(points, np.array([self._direction(*pair) for pair in zip(dipoles, points)]))

    def scattered(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The gains of dipoles at random places: normal to the cortex if there is one, else turned at random."""
        points = rng.choice(len(self.places), count, replace=count > len(self.places))
        return self.along(points, rng.standard_normal((count, 3)) if self.normals is None else self.normals[points])

    def along(self, points: Any, directions: np.ndarray) -> np.ndarray:
        scales = _UNITS[self.kind]
        if self.units is not None and self.units not in scales:
            raise ValueError(f"units is {self.units!r}; dipoles seen by {self.kind} channels need one of {[*scales]}.")
        unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        gains = np.einsum("cpa,pax,px->cp", self.field[:, points], self.axes[points], unit)
        return _MOMENT * scales[self.units or next(iter(scales))] * gains

    def _nearest(self, dipole: Dipole) -> int:
        distance = np.linalg.norm(self.places - dipole.position, axis=1)
        if distance.min() > _FURTHEST:
            raise ValueError(
                f"The dipole at {dipole.position} is {distance.min():.3g} m from the Forward's nearest source. Give "
                "its position in metres, in the head frame."
            )
        return int(distance.argmin())

    def _direction(self, dipole: Dipole, point: int) -> np.ndarray:
        if dipole.orientation is not None:
            if self.fixed:
                raise ValueError("The Forward's orientations are fixed; leave out the dipole's, or pass a free one.")
            return np.asarray(dipole.orientation, dtype=float)
        if self.normals is not None:
            return self.normals[point]
        if self.kind != "eeg":
            raise ValueError("MEG hardly sees a dipole that points outwards; give the dipole an orientation.")
        return _outwards(self.places[point], _sphere_through(self.positions)[0])


class SphereHead:
    """MNE's sphere of brain, fluid, skull and scalp under some electrodes. Nothing is computed until it is used."""

    def __init__(self, positions: np.ndarray, units: str | None) -> None:
        self.positions, self.units = positions, units

    @cached_property
    def sphere(self) -> tuple[np.ndarray, float]:
        return _sphere_through(self.positions)

    def gains(self, dipoles: Sequence[Dipole]) -> np.ndarray:
        """The (channel, dipole) signal of each at 1 nAm."""
        centre, radius = self.sphere
        places = np.array([dipole.position for dipole in dipoles], dtype=float)
        if (outside := np.linalg.norm(places - centre, axis=1) >= _BRAIN * radius).any():
            raise ValueError(
                f"The dipole at {places[outside][0].tolist()} is outside the brain, which reaches "
                f"{_BRAIN * radius:.4f} m from {centre.round(4).tolist()}. Give its position in metres."
            )
        directions = [_outwards(p, centre) if d.orientation is None else d.orientation for d, p in zip(dipoles, places)]
        return self._at(places).along(np.arange(len(places)), np.array(directions, dtype=float))

    def scattered(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The gains of dipoles anywhere in the brain, turned at random."""
        return self._grid.scattered(rng, count)

    @cached_property
    def _grid(self) -> ForwardHead:
        centre, radius = self.sphere
        steps = np.arange(-radius + _GRID / 2, radius, _GRID)
        offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
        return self._at(centre + offsets[np.linalg.norm(offsets, axis=1) < _BRAIN * radius - _GRID / 2])

    def _at(self, places: np.ndarray) -> ForwardHead:
        return ForwardHead(_sphere_forward(self.positions.tobytes(), places.tobytes()), self.units)


def _mne() -> Any:
    try:
        import mne
    except ImportError as error:
        raise ImportError("Dipoles need MNE's head models; install it with pip install mne.") from error
    return mne


def _outwards(place: np.ndarray, centre: np.ndarray) -> np.ndarray:
    if np.linalg.norm(place - centre) < 1e-6:
        raise ValueError("A dipole at the head's centre has no outward direction; give it an orientation.")
    return place - centre


def _sphere_through(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and radius of the sphere that fits the electrodes best."""
    if np.allclose(np.linalg.norm(positions - CENTRE, axis=1), RADIUS, atol=1e-6):
        return CENTRE, RADIUS
    terms = np.column_stack([2 * positions, np.ones(len(positions))])
    solution, _, rank, _ = np.linalg.lstsq(terms, np.sum(positions**2, axis=1), rcond=1e-4)
    radius = float(np.sqrt(abs(solution[3] + solution[:3] @ solution[:3])))
    if rank < 4 or not 0.04 < radius < 0.13:
        raise ValueError(
            f"No head can be fitted to these {len(positions)} electrodes. Simulate a whole cap, with positions in "
            "metres, and select afterwards; or pass an MNE Forward as channels."
        )
    return solution[:3], radius


@lru_cache(maxsize=1)
def _layers(centre: tuple[float, ...], radius: float) -> Any:
    return _mne().make_sphere_model(centre, radius, verbose="error")


@lru_cache(maxsize=16)  # a power study binds the same sources to many tables
def _sphere_forward(electrode_bytes: bytes, place_bytes: bytes) -> Any:
    mne = _mne()
    electrodes, places = (np.frombuffer(raw).reshape(-1, 3).copy() for raw in (electrode_bytes, place_bytes))
    centre, radius = _sphere_through(electrodes)
    # MNE's formula divides by a source's distance from the centre.
    places[np.linalg.norm(places - centre, axis=1) < 1e-6] += 1e-5
    offsets = electrodes - centre
    on_scalp = centre + radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    info = mne.create_info(len(electrodes), 1000.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(dict(zip(info["ch_names"], on_scalp)), coord_frame="head"))
    points = {"rr": places, "nn": np.tile([0.0, 0.0, 1.0], (len(places), 1))}
    sources = mne.setup_volume_source_space(pos=points, verbose="error")
    return mne.make_forward_solution(info, None, sources, _layers(tuple(centre), radius), meg=False, verbose="error")
