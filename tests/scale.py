"""What the tests of streaming, checkpoints and clusters share."""

import numpy as np

from fusion_app.models.linked_ica import checkpoints
from tests.app import visible_files


def saving_always(patch=setattr):
    for name in ("MIN_SECONDS", "WORK_FOR_EACH_SAVE", "SHARE_AT_RISK"):
        patch(checkpoints, name, 0)


def assert_same_fit(model, expected, tolerance=0):
    arrays, wanted = model.to_arrays(), expected.to_arrays()
    assert arrays.keys() == wanted.keys()
    assert expected.n_components_ > 0
    for name in wanted:
        np.testing.assert_allclose(arrays[name], wanted[name], tolerance, tolerance, err_msg=name)


def results(folder):
    """The bytes of every table and image."""
    names = [name for name in visible_files(folder) if name.endswith((".tsv", ".nii.gz"))]
    assert names
    return {name: (folder / name).read_bytes() for name in names}
