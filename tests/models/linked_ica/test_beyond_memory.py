"""Streaming and resuming change no bit of a fit."""

import errno
import os
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import fusion_app
from fusion_app.compute import disk
from fusion_app.compute.disk import DiskMatrix, Shelf, is_shelved
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica import (
    LinkedICA,
    checkpoints,
    fitting,
    spectrum,
    split_half_reproducibility,
)
from fusion_app.models.linked_ica.footprint import Footprint
from fusion_app.simulate.linked_ica import study_simulation, with_holes
from fusion_app.stats.checks import InvalidDataError
from tests.models.linked_ica.helpers import ONE_THREAD, each, fit
from tests.scale import assert_same_fit, saving_always

OPTIONS = {"n_components": 8, "noise": "subject", "n_init": 2, "max_iter": 14}
pytestmark = pytest.mark.filterwarnings("ignore:Linked ICA did not converge")


@pytest.fixture(scope="module")
def groups():
    groups = study_simulation(n_subjects=24, shapes=[(2, 4500), (1, 300)], n_sources=3).groups
    groups[0][1][5] = np.nan
    groups[0][0][:, 17] = 1
    return groups


@pytest.fixture(scope="module")
def whole(groups):
    return fit(groups, **OPTIONS)


def on_disk(data):
    matrix = DiskMatrix(data.shape, None)
    matrix[:] = data
    return matrix


@pytest.mark.parametrize("exact_up_to", [600, 10])
def test_a_streamed_fit_is_the_same(groups, tmp_path, monkeypatch, exact_up_to):
    monkeypatch.setattr(spectrum, "MAX_EXACT_SUBJECTS", exact_up_to)
    shelved, put = [], Shelf.put
    monkeypatch.setattr(Shelf, "put", lambda *call: shelved.append(call[1].size) or put(*call))
    held = fit(groups, **OPTIONS)
    assert not shelved
    small, stored = Resources(2, mem_mb=1, work_dir=tmp_path), each(on_disk, groups)
    streamed = fit(stored, resources=small, **OPTIONS)
    assert sum(shelved) > sum(data.size for group in groups for data in group)
    assert_same_fit(streamed, held)
    np.testing.assert_array_equal(streamed.transform(stored), held.transform(groups))
    assert list(tmp_path.iterdir()) == []


def test_the_data_alone_stream_if_the_rest_has_room(groups, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(Footprint, "data_mb", 1e9)
    shelved, put = [], Shelf.put
    monkeypatch.setattr(Shelf, "put", lambda *call: shelved.append(call[1].shape) or put(*call))
    assert_same_fit(fit(groups, resources=Resources(2, work_dir=tmp_path), **OPTIONS), whole)
    assert {shape[1] for shape in shelved} == {24}


@pytest.mark.parametrize("structure", ["tensor", "concatenated", "auto"])
def test_maps_on_disk_are_the_same_and_return_there_from_a_checkpoint(
    groups, tmp_path, monkeypatch, steps, structure
):
    monkeypatch.setattr(disk, "BAND_BYTES", 40_000)
    holed, sites = with_holes(groups, 0.02), np.arange(24) % 2

    def analyse(resources):
        model = LinkedICA(5, structure, max_iter=4)
        model.fit(holed, confounds=sites, resources=resources)
        stability = split_half_reproducibility(model, holed, confounds=sites, resources=resources)
        scores = model.transform(holed, confounds=sites)
        return model, [*model.maps_, *model.z_maps_], [stability, *model.predict_maps(scores)]

    held, held_maps, expected = analyse(ONE_THREAD)
    assert not any(map(is_shelved, held_maps))
    resources = replace(ONE_THREAD, work_dir=tmp_path, checkpoint_dir=tmp_path, maps_on_disk=True)
    for is_resumed in (False, True):
        steps.clear()
        model, maps, derived = analyse(resources)
        assert (steps == []) == is_resumed
        assert all(map(is_shelved, maps))
        assert_same_fit(model, held)
        np.testing.assert_equal([*maps, *derived], [*held_maps, *expected])


def test_a_matrix_on_disk_is_checked(groups):
    stored = each(on_disk, groups)
    stored[0][0][3, 2000:2001] = np.inf
    with pytest.raises(InvalidDataError, match=r"groups\[0\]\[0\].*row 3"):
        fit(stored)


class StoppedError(Exception):
    pass


def stop_at(groups, folder, *place):
    def progress(stage, done, total):
        if (stage, done) == place:
            raise StoppedError

    resources = replace(ONE_THREAD, checkpoint_dir=folder)
    with pytest.raises(StoppedError):
        LinkedICA(**OPTIONS).fit(groups, resources=resources, progress=progress)
    return resources


@pytest.fixture
def steps(monkeypatch):
    """The iterations that were run, with a checkpoint after each."""
    taken, step = [], fitting.step
    saving_always(monkeypatch.setattr)
    monkeypatch.setattr(fitting, "step", lambda *call: taken.append(call[2].n_iter) or step(*call))
    return taken


@pytest.mark.parametrize(("start", "iteration"), [(1, 3), (2, 7)])
def test_a_resumed_fit_is_the_same_and_repeats_nothing(
    groups, whole, tmp_path, steps, start, iteration
):
    resources = stop_at(groups, tmp_path, f"Start {start} of 2", iteration)
    steps.clear()
    assert_same_fit(fit(groups, resources=replace(resources, mem_mb=1), **OPTIONS), whole)
    assert (steps[0], steps.count(0)) == (iteration, 2 - start)
    steps.clear()
    assert_same_fit(fit(groups, resources=resources, **OPTIONS), whole)
    assert steps == []


def test_each_half_has_its_own_checkpoint(groups, tmp_path, steps):
    resources = replace(ONE_THREAD, checkpoint_dir=tmp_path)
    model = fit(groups, resources=resources, n_components=4, max_iter=6)
    expected = split_half_reproducibility(model, groups, resources=ONE_THREAD)
    for _ in range(2):
        steps.clear()
        stability = split_half_reproducibility(model, groups, resources=resources)
        np.testing.assert_array_equal(stability, expected)
    assert steps == []


@pytest.mark.parametrize("change", ["value", "option", "dof", "version", "cut", "flipped"])
def test_a_stale_or_damaged_checkpoint_is_not_used(groups, tmp_path, steps, monkeypatch, change):
    resources = stop_at(groups, tmp_path, "Start 1 of 2", 2)
    (path,) = tmp_path.iterdir()
    content, groups = bytearray(path.read_bytes()), each(np.copy, groups)
    content[len(content) // 2] ^= change == "flipped"
    path.write_bytes(content[: -100 if change == "cut" else None])
    groups[0][1][20, 4321] += 0.01 * (change == "value")
    if change == "version":
        monkeypatch.setattr(fusion_app, "__version__", "0")
    model = LinkedICA(**OPTIONS, random_state=int(change == "option"))

    def stop(stage, done, total):
        if steps:
            raise StoppedError

    steps.clear()
    with pytest.raises(StoppedError):
        model.fit(groups, [1, 0.9 if change == "dof" else 1], resources=resources, progress=stop)
    assert steps == [0]


def test_a_short_fit_neither_saves_nor_hashes(groups, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "monotonic", lambda: 0.0)
    monkeypatch.setattr(checkpoints, "_digest", None)
    fit(groups, resources=replace(ONE_THREAD, checkpoint_dir=tmp_path), n_components=4)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("bytes_in_a_second", "is_saved"), [(1e9, True), (1e3, False)])
def test_a_start_is_saved_only_once_that_costs_less_than_its_work(
    groups, tmp_path, monkeypatch, bytes_in_a_second, is_saved
):
    monkeypatch.setattr(checkpoints, "monotonic", count(1).__next__)
    monkeypatch.setattr(checkpoints, "BYTES_IN_A_SECOND", bytes_in_a_second)
    saved = []
    resources = replace(ONE_THREAD, checkpoint_dir=tmp_path)
    LinkedICA(4, max_iter=8).fit(
        groups, resources=resources, progress=lambda *_: saved.extend(tmp_path.glob("*-state.npz"))
    )
    assert bool(saved) == is_saved


def test_halves_of_other_data_do_not_resume(groups, whole, tmp_path, steps):
    resources, changed = replace(ONE_THREAD, checkpoint_dir=tmp_path), each(np.copy, groups)
    changed[1][0][7, 11] += 0.01
    for data, n_starts in ((groups, 4), (groups, 0), (changed, 4)):
        steps.clear()
        split_half_reproducibility(whole, data, resources=resources)
        assert steps.count(0) == n_starts


def test_a_full_disk_costs_only_the_new_checkpoints(groups, whole, tmp_path, steps, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    resources = stop_at(groups, tmp_path, "Start 1 of 2", 4)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No checkpoint could be written.*No space"):
        assert_same_fit(LinkedICA(**OPTIONS).fit(groups, resources=resources), whole)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("stage", ["Fit 2 of 3", "Fitting the consensus"])
def test_a_streamed_ensemble_with_holes_resumes_to_the_same_model(groups, tmp_path, steps, stage):
    def progress(*place):
        if place[:2] == (stage, 4):
            raise StoppedError

    holed, options = with_holes(groups, 0.02), OPTIONS | {"n_init": 1, "n_consensus": 3}
    expected, total = fit(holed, **options), len(steps)
    steps.clear()
    resources = replace(ONE_THREAD, checkpoint_dir=tmp_path)
    with pytest.raises(StoppedError):
        LinkedICA(**options).fit(holed, resources=resources, progress=progress)
    resumed = fit(each(on_disk, holed), resources=replace(resources, mem_mb=1), **options)
    assert_same_fit(resumed, expected)
    assert len(steps) == total
