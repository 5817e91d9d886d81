"""A fitted model as plain arrays, which is also how it is stored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.disk import bands, fetched, shelf_beside, zeros_on
from fusion_app.compute.records import also_as_released
from fusion_app.models.linked_ica.covariance import precisions
from fusion_app.models.linked_ica.uncertainty import without_doubt
from fusion_app.stats.checks import InvalidDataError

COLUMNS_AT_ONCE = 4096


def mixed(loadings: Array, maps: Array) -> Array:
    """Their product, some columns at a time: the maps may be shelved, or be copied to float64."""
    product = np.empty((len(loadings), maps.shape[1]), np.result_type(loadings, maps))
    for start in range(0, maps.shape[1] if len(loadings) else 0, COLUMNS_AT_ONCE):
        columns = slice(start, start + COLUMNS_AT_ONCE)
        product[:, columns] = loadings @ np.ascontiguousarray(fetched(maps[:, columns]))
    return product


@also_as_released
@dataclass(frozen=True, kw_only=True)
class Solution:
    """The names are those of the stored format.

    Lists hold one array for each modality, except `maps` and `z_maps`, which hold one for each
    set of modalities that share their maps. Those two may be on a shelf, so read them by `fetched`
    parts. The estimator documents most of the rest.

    Attributes
    ----------
    groups, map_sets : (modalities,) arrays
        Each modality's input group, and its entry in `maps`.
    weights, centres : (modalities, components) arrays
        ⟨W⟩, and the course that goes with `voxel_means`.
    information : (modalities, components, components) array
        (ν/N) ⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩.
    voxel_means, voxel_scales : lists of (voxels,) arrays
        In the data's units. A constant column has a scale of zero.
    voxel_slopes : list of (terms − 1, voxels) arrays
        The confounds' effects, in the data's units.
    confound_centre, confound_mixing, confound_gaps, unseen : arrays
        See `Regressors`.
    map_doubt : (modalities, components) array
        The part of the diagonal of `information` that is the maps' variance.
    mixing_variance : (components, components) array
    consensus : (components,) array
        Empty without an ensemble.
    owners : (modalities, components) array
        Equal for the modalities that share a component's map, even if it is stored for each.
    unseen_courses : (subjects, components) array
        About what each participant would score if the maps had not seen them. Not in format 1.
    guided, guide_filters : (guides with a weight,) array, list of (those, voxels) arrays
        Their components, and what gives those courses from normalised scans.
    change : () array
        The figure that the stopping rule last compared with its tolerance.
    """

    groups: Array
    map_sets: Array
    dof_per_voxel: Array
    voxel_means: list[Array]
    voxel_scales: list[Array]
    maps: list[Array]
    z_maps: list[Array]
    weights: Array
    centres: Array
    information: Array
    subject_courses: Array
    subject_courses_std: Array
    contributions: Array
    variance_explained: Array
    noise_std: Array
    residual_std: Array
    free_energy: Array
    n_components_trace: Array
    start_free_energies: Array
    max_components: Array
    change: Array
    voxel_slopes: list[Array]
    confound_centre: Array
    confound_mixing: Array
    confound_gaps: Array
    unseen: Array
    map_doubt: Array
    mixing_variance: Array
    consensus: Array
    modality_variance: Array
    owners: Array
    unseen_courses: Array
    guide_weights: Array
    guided: Array
    guide_filters: list[Array]

    @property
    def dof(self) -> Array:
        """ν for each modality."""
        return np.asarray(self.dof_per_voxel * [np.count_nonzero(s) for s in self.voxel_scales])

    @property
    def usual_noise(self) -> Array:
        """The median scan's precision in each modality."""
        return np.asarray(np.nanmedian(self.noise_std, axis=0) ** -2.0)

    @property
    def shrinkage(self) -> Array:
        """The share by which a new participant's course is nearer to zero than a fitted one's.

        A fitted scan has left its trace in the maps, and the maps' variance offsets that. A new one
        has left none, and is scored by the same rule.
        """
        # The copies fix the order of the sums, so a stored model gives the same bits.
        covariance = np.linalg.inv(precisions(self.usual_noise[:, None], self.information.copy()))[
            0
        ]
        return np.asarray(
            np.diag(covariance) * np.sum(self.usual_noise * self.map_doubt.T.copy(), axis=1)
        )

    @property
    def widths(self) -> list[list[int]]:
        """The number of columns of each modality, by input group."""
        columns = np.array([len(mean) for mean in self.voxel_means])
        return [columns[self.groups == group].tolist() for group in np.unique(self.groups)]

    @property
    def z_gains(self) -> Array:
        """From a set's Z maps to each modality's: the signed root of its share of the precision."""
        own = self.contributions.T
        pooled = np.sum((self.owners[:, None] == self.owners) * own, axis=1)
        return np.asarray(np.sign(self.weights) * np.sqrt(own / np.where(pooled > 0, pooled, 1)))

    def modality_z_maps(self) -> list[Array]:
        shelf, z_maps = shelf_beside(self.z_maps[0]), []
        gains = self.z_gains.astype(np.float32)
        for k, gain, scale in zip(self.map_sets, gains, self.voxel_scales, strict=True):
            z_maps.append(own := zeros_on(shelf, self.z_maps[k].shape))
            for band in bands(own):
                np.multiply(fetched(self.z_maps[k][band]), gain[band, None], out=own[band])
                own[band] *= scale > 0
        return z_maps

    @property
    def signal_axes(self) -> Array:
        """From courses to scores whose distances are those between the fitted scans."""
        information = without_doubt(self.information, self.map_doubt)
        values, axes = np.linalg.eigh(np.tensordot(self.usual_noise, information, 1))
        return np.asarray(axes * np.sqrt(np.maximum(values, 0)))

    @property
    def structures(self) -> Array:
        """(components, groups): "tensor", "flat", or nothing with under two modalities to go by."""
        kinds = []
        for group in np.unique(self.groups):
            rows = self.groups == group
            kind = np.where(np.ptp(self.owners[rows], axis=0) == 0, "tensor", "flat")
            kinds.append(np.where(np.count_nonzero(self.weights[rows], axis=0) > 1, kind, ""))
        return np.column_stack(kinds)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {}
        for name, value in vars(self).items():
            if isinstance(value, list):
                arrays.update({f"{name}_{index}": item for index, item in enumerate(value)})
            else:
                arrays[name] = value
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Solution":
        def read(name: str) -> Array:
            if name not in arrays:
                raise InvalidDataError(
                    f"The stored model has no array {name!r}. Give a whole Linked ICA model."
                )
            return np.asarray(arrays[name])

        n_modalities, n_sets = len(read("map_sets")), int(read("map_sets").max()) + 1
        if "consensus" not in arrays:
            arrays = {**arrays, **_added_since_format_1(read)}
        arrays = {**_unguided(read), **arrays}
        lengths = {"maps": n_sets, "z_maps": n_sets}
        lengths |= dict.fromkeys(
            ("voxel_means", "voxel_scales", "voxel_slopes", "guide_filters"), n_modalities
        )
        lists = {name: [read(f"{name}_{i}") for i in range(n)] for name, n in lengths.items()}
        plain = {field.name: read(field.name) for field in fields(cls) if field.name not in lists}
        return cls(**lists, **plain)  # type: ignore[arg-type]


def _unguided(read: Callable[[str], Array]) -> dict[str, Array]:
    """The arrays that a model with one structure and no guides may lack."""
    widths = (len(read(f"voxel_means_{t}")) for t in range(len(read("map_sets"))))
    return {
        **{f"guide_filters_{t}": np.empty((0, n), np.float32) for t, n in enumerate(widths)},
        "guided": np.empty(0, dtype=int),
        "owners": np.tile(read("map_sets")[:, None], read("weights").shape[1]),
        "unseen_courses": read("subject_courses"),
        "guide_weights": np.empty(0),
    }


def _added_since_format_1(read: Callable[[str], Array]) -> dict[str, Array]:
    """Such a model had no confounds and no ensemble, and its intervals took the maps as given."""
    n_modalities, n_components = read("weights").shape
    widths = (len(read(f"voxel_means_{t}")) for t in range(n_modalities))
    return {
        **{f"voxel_slopes_{t}": np.empty((0, width)) for t, width in enumerate(widths)},
        "confound_centre": np.empty(0),
        "confound_mixing": np.empty((0, 0)),
        "confound_gaps": np.empty((0, 0)),
        "unseen": np.zeros((n_modalities, 1, 1)),
        "map_doubt": np.zeros((n_modalities, n_components)),
        "mixing_variance": np.zeros((n_components, n_components)),
        "consensus": np.empty(0),
        "modality_variance": np.full((n_components, n_modalities), np.nan),
    }
