import numpy as np
import pytest

from fusion_app.models.group_ica.products import (
    add_scores,
    cross_product,
    readable,
    voxel_variances,
)
from fusion_app.models.group_ica.runs import WhitenedRuns, temporal_gram


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize(("n_volumes", "order"), [(3, "C"), (8, "F"), (13, "C")])
def test_products_are_numpys_for_any_length_type_and_layout(dtype, n_volumes, order):
    rng = np.random.default_rng(0)
    run = np.asarray(1000 + 10 * rng.normal(size=(n_volumes, 2100)), dtype, order)
    readers, maps = rng.normal(size=(3, n_volumes)), rng.normal(size=(3, 2100))
    scores = maps.copy()
    add_scores(readable(run), readers, scores)
    np.testing.assert_allclose(scores, maps + readers @ run, atol=1e-8)
    np.testing.assert_allclose(cross_product(readable(run), maps), run @ maps.T, atol=1e-7)
    centred = (run - run.mean(axis=0, dtype=float)) * maps[0]
    centred -= centred.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(temporal_gram(run, maps[0].copy()), centred @ centred.T, atol=1e-6)
    np.testing.assert_allclose(voxel_variances(readable(run)), run.var(axis=0, dtype=float))
    assert run.flags.writeable


def test_a_constant_voxel_has_no_variance_at_all():
    run = np.tile(np.random.default_rng(0).normal(1000, 100, 50), (37, 1))
    assert not voxel_variances(readable(run)).any()


def test_the_joint_gram_is_that_of_the_whitened_runs_scores():
    rng = np.random.default_rng(0)
    raw = [rng.normal(5, 1, (9, 2100)).astype(np.float32), rng.normal(5, 1, (2100, 12)).T]
    runs = WhitenedRuns(raw, rng.random(2100), [np.full((n, 1), n**-0.5) for n in (9, 12)], 0.3)
    directions = [rng.normal(size=(9, 3)), rng.normal(size=(12, 4))]
    scores = [directions[i].T @ runs.whiten(i, run * runs.weights) for i, run in enumerate(raw)]
    np.testing.assert_allclose(runs.joint_gram(directions), 2099 * np.cov(np.vstack(scores)))
