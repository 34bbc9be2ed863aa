"""The landmarks of a sliding window, with every ray that its keyframes have of them."""

import numpy as np

from gyroless_ros.core.geometry.bundle import Bundle, Shutter
from gyroless_ros.core.geometry.rotations import Array, norms, unit
from gyroless_ros.core.values import Tracks

WINDOW = 8

# Keyframes are slots of the window, oldest first.
LANDMARK = np.dtype(
    [
        ("id", np.int64),
        ("anchor", np.int64),
        ("ray", float, 3),  # in the anchor's frame
        ("shutter_jacobian", float, 3),
        ("inverse_depth", float),
        ("inlier_probability", float),
        ("robust_weight", float),
        ("prior_inverse_depth", float),
        ("prior_information", float),
        ("rays", float, (WINDOW, 3)),
        ("shutter_jacobians", float, (WINDOW, 3)),
        ("precisions", float, WINDOW),  # zero where unseen
        ("information", float, WINDOW),  # on the inverse depth
    ]
)


def observe(landmarks: Array, rows: Array, slot: int, tracks: Tracks, seen: Array) -> None:
    landmarks["rays"][rows, slot] = tracks.rays[seen]
    landmarks["shutter_jacobians"][rows, slot] = tracks.shutter_jacobians[seen]
    landmarks["precisions"][rows, slot] = tracks.precisions[seen]


def anchored(tracks: Tracks, chosen: Array, slot: int) -> Array:
    """New landmarks for the chosen tracks, hanging from a keyframe."""
    landmarks = np.zeros(chosen.sum(), LANDMARK)
    observe(landmarks, np.arange(len(landmarks)), slot, tracks, chosen)
    landmarks["id"], landmarks["anchor"] = tracks.ids[chosen], slot
    landmarks["ray"], landmarks["shutter_jacobian"] = (
        tracks.rays[chosen],
        tracks.shutter_jacobians[chosen],
    )
    return landmarks


def anchor_observations(landmarks: Array) -> Array:
    """The rays as their anchors saw them; "ray" differs once it is inherited from an older one."""
    return landmarks["rays"][np.arange(len(landmarks)), landmarks["anchor"]]


def as_bundle(
    landmarks: Array, rotations: Array, positions: Array, readout: float, readout_information: float
) -> tuple[Bundle, Shutter]:
    """Its poses and depths are the arrays given, so adjusting it adjusts them."""
    later = np.arange(WINDOW) > landmarks["anchor"][:, None]
    rows, slots = (later & (landmarks["precisions"] > 0)).nonzero()
    shutter_jacobians = landmarks["shutter_jacobians"][rows, slots]
    shutter = Shutter(
        readout, readout_information, landmarks["shutter_jacobian"], shutter_jacobians
    )
    bundle = Bundle(
        rotations=rotations,
        positions=positions,
        fixed=1,
        anchors=landmarks["anchor"],
        anchor_rays=landmarks["ray"],
        inverse_depths=landmarks["inverse_depth"],
        prior_inverse_depths=landmarks["prior_inverse_depth"],
        prior_information=landmarks["prior_information"],
        views=slots,
        landmarks=rows,
        rays=landmarks["rays"][rows, slots],
        precisions=landmarks["precisions"][rows, slots],
        robust_weights=landmarks["robust_weight"][rows],
        shutter=shutter,
    )
    return bundle, shutter


def variances(landmarks: Array) -> Array:
    return 1 / (landmarks["information"].sum(axis=1) + landmarks["prior_information"])


def directions(landmarks: Array, rotations: Array, readout: float) -> Array:
    rays = landmarks["ray"] + readout * landmarks["shutter_jacobian"]
    return np.einsum("nij,nj->ni", rotations[landmarks["anchor"]], rays)


def sights(
    landmarks: Array, rotations: Array, positions: Array, readout: float, slot: int
) -> Array:
    """Where the landmarks lie from one keyframe, in the map's axes, times their inverse depths."""
    baselines = positions[landmarks["anchor"]] - positions[slot]
    return (
        directions(landmarks, rotations, readout) + landmarks["inverse_depth"][:, None] * baselines
    )


def drop_oldest(landmarks: Array, rotations: Array, positions: Array, readout: float) -> Array:
    """The table without its first slot. What hung from that slot now hangs from the next."""
    # Only a landmark of the newest keyframe can gain rays; others need two to be of use.
    seen = landmarks["precisions"] > 0
    useful = (seen[:, 1:].sum(axis=1) > 1) | seen[:, -1]
    landmarks = landmarks[useful & ((landmarks["anchor"] > 0) | seen[:, 1])]

    orphans = (landmarks["anchor"] == 0).nonzero()[0]
    moved = landmarks[orphans]
    sight = sights(moved, rotations, positions, readout, 1)
    stretch = norms(sight)
    moved["shutter_jacobian"] = moved["shutter_jacobians"][:, 1]
    moved["ray"] = unit(sight) @ rotations[1] - readout * moved["shutter_jacobian"]
    # What the first two slots knew of the depth passes to its prior.
    known = moved["information"][:, 1]
    moved["prior_information"] += known
    deviation = moved["inverse_depth"] - moved["prior_inverse_depth"]
    moved["prior_inverse_depth"] = (
        moved["prior_inverse_depth"] + deviation * known / moved["prior_information"]
    ) / stretch
    moved["inverse_depth"] /= stretch
    moved["prior_information"] *= stretch**2
    moved["information"][:, 1], moved["anchor"] = 0, 1
    landmarks[orphans] = moved

    landmarks["anchor"] -= 1
    for name in ("rays", "shutter_jacobians", "precisions", "information"):
        landmarks[name][:, :-1] = landmarks[name][:, 1:]
        landmarks[name][:, -1] = 0
    return landmarks
