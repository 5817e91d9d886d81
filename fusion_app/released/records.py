"""From a record's arguments as they were released, to its present fields."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from inspect import signature
from typing import TypeAlias, cast

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.baseline import Baseline, Regressors
from fusion_app.models.linked_ica.covariance import CourseCovariance
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.guides import Guides
from fusion_app.models.linked_ica.iterate import FitState
from fusion_app.models.linked_ica.posterior import (
    Posterior,
    Statistics,
    noise_precision,
    weighted_moments,
)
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


def _statistics(given: Fields) -> Fields:
    """The rest waits for `completed`. Only a fit's own last sweep needs the `spread`."""
    centring, shape = cast(Array, given.pop("centring")), _array(given, "gram").shape
    baseline = Baseline(np.ones((centring.shape[1], 1)), centring[:, None], np.empty(0))
    unknown = {"moments": np.full(shape, np.nan), "spread": np.full(shape[:2], np.nan)}
    return {**unknown, **given, "baseline": baseline}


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
    "Statistics": ("centring energy cross gram count first second entropy", _statistics),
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


def completed(
    step: Callable[..., object], *arguments: object, **named: object
) -> tuple[tuple[object, ...], Fields]:
    """A step's arguments, with whole records for partial ones."""
    bound = signature(step).bind(*arguments, **named)
    given, design = bound.arguments, bound.arguments["design"]
    if isinstance(state := given.get("state"), FitState):
        state.posterior = _whole_posterior(design, state.posterior)
        state.previous = _whole_posterior(design, state.previous)
        return bound.args, bound.kwargs
    posterior = given["posterior"] = _whole_posterior(design, given["posterior"])
    if isinstance(statistics := given.get("statistics"), Statistics) and statistics.is_partial:
        noise = given.get("noise", noise_precision(design, posterior))
        variance = np.ones(noise.shape) / noise.sum(axis=1, keepdims=True)
        baseline = replace(statistics.baseline, variance=variance)
        moments = weighted_moments(design, posterior, baseline, noise)
        given["statistics"] = replace(statistics, baseline=baseline, moments=moments)
    return bound.args, bound.kwargs


def _whole_posterior(design: Design, posterior: Posterior) -> Posterior:
    if not len(posterior.owners):
        posterior = replace(posterior, owners=design.first_owners(len(posterior.labels)))
    if not posterior.is_partial:
        return posterior
    matrices, patterns = (
        np.array(posterior.course_covariance, np.float64, order="C"),
        design.patterns,
    )
    log_volume = float(patterns.sizes @ np.linalg.slogdet(matrices)[1])
    no_crowds = matrices[:0], np.zeros(posterior.courses.shape)
    whole = CourseCovariance(patterns.index, matrices, *no_crowds, log_volume, patterns.examples)
    return replace(posterior, course_covariance=whole)
