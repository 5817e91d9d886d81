"""The methods paragraph of a fusion, from the settings that it really ran with."""

from collections.abc import Iterator

import numpy as np

from fusion_app import __version__
from fusion_app.errors import counted, in_words
from fusion_app.inputs.maps.assembly import GroupData
from fusion_app.inputs.spaces.masked import DegreesOfFreedom
from fusion_app.outputs.linked_ica.result import Fusion
from fusion_app.reports.linked_ica.prediction import prediction_methods
from fusion_app.stats.components import RELIABLE_FROM

STRUCTURES = {
    "tensor": "the modalities of each group shared their spatial maps (tensor structure)",
    "flat": "each modality had its own spatial maps (flat structure)",
    "concatenated": "all modalities were concatenated in space",
    "auto": "each component had one spatial map for a group or one for each of its modalities, "
    "whichever gave the higher free energy",
}
SCALES = {
    "mean": "divided by each scan's mean",
    "zscore": "standardised within each scan",
}


def methods_paragraph(fusion: Fusion) -> str:
    inputs = fusion.inputs
    sentences = [
        f"Data of {len(inputs.cohort.labels)} participants in "
        f"{counted(len(inputs.modalities), 'modality', 'modalities')} were decomposed by "
        f"Linked ICA (Groves et al., 2011) with fusion-app {__version__}.",
        *(_group(group, dof) for group, dof in zip(inputs.groups, inputs.dof, strict=True)),
        *_preparation(fusion),
        *_model(fusion),
        *prediction_methods(fusion),
        *_associations(fusion),
    ]
    return " ".join(sentences)


def _group(group: GroupData, dof: DegreesOfFreedom) -> str:
    spec, masked = group.sources.spec, group.modalities[0].masked
    steps = []
    if spec.smoothing_fwhm:
        steps.append(f"smoothed with a Gaussian kernel of {spec.smoothing_fwhm:g} mm FWHM")
    if spec.resolution:
        steps.append(f"resampled to {spec.resolution:g} mm")
    if steps:
        steps[-1] += " with nilearn (Abraham et al., 2014)"
    if spec.scale:
        steps.append(SCALES[spec.scale])
    steps.append(
        f"analysed in {counted(masked.size, *masked.space.element)} ({group.chosen.method})"
    )
    origin = "set" if spec.dof_per_voxel else f"estimated from the residuals' {dof.method}"
    return (
        f"The {in_words([modality.name for modality in group.modalities])} data were "
        f"{in_words(steps)}, with {dof.per_voxel:.2g} degrees of freedom for each "
        f"{masked.space.element[0]}, as {origin}."
    )


def _preparation(fusion: Fusion) -> Iterator[str]:
    inputs = fusion.inputs
    if n_missing := int(np.isnan(fusion.model.residual_std_).sum()):
        yield f"Missing scans ({n_missing}) were left out of the likelihood, not imputed."
    if n_holed := sum(count > 0 for each in inputs.modalities for count in each.n_filled.values()):
        yield (
            f"In {counted(n_holed, 'scan')}, places within the mask that lacked data were modelled "
            "as missing."
        )
    if removed := inputs.spec.remove_confounds:
        yield f"The effects of {in_words(removed)} on each voxel were integrated out in the model."
    if (weights := inputs.group_weights).min() < 1:
        pairs = zip(inputs.groups, weights, strict=True)
        listed = in_words([f"{weight:.2g} ({group.sources.spec.name})" for group, weight in pairs])
        yield f"The groups' degrees of freedom were weighted by {listed}."
    yield "The data were demeaned over participants, and their noise variance was normalised."


def _model(fusion: Fusion) -> Iterator[str]:
    model = fusion.model
    noise = "scan" if model.noise == "subject" else "modality"
    shared = " (shared within groups of repeated measurements)" if model.repeated_measures else ""
    yield (
        f"In the model, {STRUCTURES[model.structure]}, each source was a mixture of "
        f"{model.n_gaussians} Gaussians, and each {noise} had its own noise level{shared}."
    )
    starts = f"the best of {model.n_init} starts" if model.n_init > 1 else "one start"
    ending = "converged after" if model.converged_ else "was stopped unconverged after"
    origin = f"from {starts} (seed {model.random_state})"
    if model.n_consensus > 1:
        yield (
            f"The model was fitted {model.n_consensus} times, each {origin} and all but the first "
            "without a different 5% of the participants. The fits' subject courses were matched "
            f"and averaged, and the {model.reliable_.sum()} components with a mean agreement of "
            f"|r| ≥ {RELIABLE_FROM} were called reliable."
        )
        origin = "around these consensus courses"
    yield (
        f"Variational Bayes, {origin}, {ending} "
        f"{counted(model.n_iter_, 'iteration')} at a tolerance of {model.tol:g}, and kept "
        f"{model.n_components_} of at most {counted(model.max_components_, 'component')}."
    )
    if np.isfinite(fusion.stability).any():
        yield (
            "Stability was measured as the correlation of each component's maps between "
            "independent fits to two random halves of the participants."
        )


def _associations(fusion: Fusion) -> Iterator[str]:
    spec = fusion.inputs.spec
    if not (wanted := spec.associations) or not fusion.names:
        return
    confounds = list(dict.fromkeys([*wanted.confounds, *spec.remove_confounds, *spec.guided_by]))
    adjusted = f", adjusted for {in_words(confounds)}," if confounds else ""
    within = f" within levels of {wanted.blocks}" if wanted.blocks else ""
    whole = f" that kept each {wanted.families} together" if wanted.families else ""
    yield (
        f"Each subject course was tested against {in_words(wanted.variables)} in linear "
        f"models{adjusted} with {wanted.n_permutations:,} Freedman-Lane permutations"
        f"{within}{whole}, two-sided, and with the family-wise error controlled over all "
        "components and variables (Winkler et al., 2014). The statistics were studentised for "
        "unequal variances, and the residuals were permuted at a common variance. Each variable "
        "was also tested against the total variance that the components explain, by the same "
        "permutations."
    )
