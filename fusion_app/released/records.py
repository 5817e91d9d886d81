"""From a record's arguments as they were released, to its present fields."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TypeAlias, cast

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.baseline import Regressors
from fusion_app.models.linked_ica.guides import Guides
from fusion_app.models.linked_ica.solution import Solution
from fusion_app.models.pica.noise import Axes
from fusion_app.stats.run_noise import RunNoise
from fusion_app.stats.time_axis import TimeAxis

Fields: TypeAlias = dict[str, object]


def _array(given: Fields, name: str) -> Array:
    return cast(Array, given[name])


def _block(given: Fields) -> Fields:
    mean = cast(Array, given.pop("mean"))
    return {"holes": None, **given, "baseline": mean[:, None]}


def _design(given: Fields) -> Fields:
    n_holes = np.zeros(shape := _array(given, "present").shape, dtype=int)
    plain = {"regressors": Regressors.none(shape[1]), "guides": Guides.none(shape[1])}
    return {"n_holes": n_holes, **plain, **given}


def _solution(given: Fields) -> Fields:
    """It is what a model file of format 1 holds."""
    bare = object.__new__(Solution)
    vars(bare).update(given)
    return vars(Solution.from_arrays(bare.to_arrays())) | given


def _noise_model(given: Fields) -> Fields:
    reflections = cast(Array, given.pop("reflections"))
    basis = np.linalg.qr(cast(Axes, given["axes"]).colouring)[0]
    return given | {"temporal": RunNoise(TimeAxis.of(len(basis)), basis, reflections)}


def _fusion_inputs(given: Fields) -> Fields:
    removed, weights = given.pop("removals"), np.ones(len(_array(given, "groups")))
    return {"removal": None, "group_weights": weights, **given, "removed": removed}


# The released arguments in their order, and what makes the fields of them.
RELEASED: Mapping[str, tuple[str, Callable[[Fields], Fields]]] = {
    "VoxelBlock": ("members columns data mean scale labels maps trial _shelf _room", _block),
    "Design": (
        "present dof_per_voxel n_voxels n_removed maps mixtures weights noise relevance "
        "subject_noise",
        _design,
    ),
    "Solution": (" ".join(own.name for own in fields(Solution)), _solution),
    "NoiseModel": ("axes gains reflections order dof_per_voxel n_samples", _noise_model),
    "FusionInputs": ("spec cohort groups dof variables removals", _fusion_inputs),
}


def present_fields(record: str, *arguments: object, **named: object) -> Fields:
    order, convert = RELEASED[record]
    given = dict(zip(order.split(), arguments, strict=False))
    if len(given) < len(arguments) or given.keys() & named.keys():
        raise TypeError(f"{record}() takes each of these once: {order}.")
    try:
        return convert(given | named)
    except KeyError as error:
        raise TypeError(f"{record}() lacks the argument {error}.") from error
