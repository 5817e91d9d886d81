import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from fusion_app.models.pica import ConcatenatedICA, ProbabilisticICA
from fusion_app.simulate.pica import block_response
from fusion_app.stats.components import correlate_rows
from fusion_app.stats.smoothness import dof_from_neighbours, grid_neighbours


@pytest.mark.parametrize("give_dof", [True, False])
def test_visual_and_auditory_blocks_are_found_in_their_cortex(real_data, give_dof):
    volumes = nib.load(real_data("fsl_audiovisual") / "filtered_func_data.nii.gz").get_fdata()
    mask = volumes.min(axis=-1) > 0
    data = volumes[mask].T
    dof = dof_from_neighbours(data, grid_neighbours(mask)) if give_dof else None
    model = ProbabilisticICA(n_init=1).fit(data, dof_per_voxel=dof)
    assert model.converged_
    # The voxels are where a general linear model of each stimulus peaks.
    for block, peak in [(30.0, (35, 9, 7)), (45.0, (47, 27, 8))]:
        response = block_response(64, 3.0, block, onset=-3.0)[None]
        correlations = correlate_rows(response, model.time_courses_.T)[0]
        assert correlations.max() >= 0.6
        active = model.thresholded_maps_[correlations.argmax()] > 0
        assert active[correlate_rows(response, data.T)[0] > 0.6].mean() > 0.8
        assert active[np.argwhere(mask).tolist().index(list(peak))]
        assert active.mean() < 0.1


def test_single_slice_at_both_levels(real_data):
    folder = real_data("haxby_1slice")
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    cosines = np.cos(np.pi * np.outer(np.arange(121) + 0.5, np.arange(5)) / 121)
    runs, blocks = [], []
    for path in sorted(folder.glob("run*")):
        data = nib.load(path / "bold_1slice.nii.gz").get_fdata()[mask].T
        runs.append(data - cosines @ np.linalg.lstsq(cosines, data)[0])
        events = pd.read_csv(path / "bold_events.tsv", sep="\t").set_index("trial_type")
        since = {kind: np.arange(121) * 2.5 - onset for kind, onset in events.onset.items()}
        blocks.append({kind: (time >= 0) & (time < 25) for kind, time in since.items()})
    dof = dof_from_neighbours(runs[0], grid_neighbours(mask))

    single = ProbabilisticICA().fit(runs[0], dof_per_voxel=dof)
    assert 3 <= single.n_components_ <= 40
    assert single.converged_

    group = ConcatenatedICA().fit(runs, dof_per_voxel=dof)
    # Where a general linear model of houses against faces peaks.
    component = group.z_maps_[:, np.argwhere(mask).tolist().index([14, 15, 0])].argmax()
    responses = []
    for run, block in zip(runs[:3], blocks, strict=False):
        course = group.dual_regression(run).time_courses[:, component]
        responses.append({kind: course[during].mean() for kind, during in block.items()})
    assert pd.DataFrame(responses).mean().idxmax() == "house"
