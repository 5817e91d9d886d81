"""Calls as the first release took them, and what it gave for them."""

from dataclasses import replace
from importlib import import_module

import nibabel as nib
import numpy as np
import pytest
from fusion_app.outputs.linked_ica_model import load_fusion, store_fusion
from markupsafe import Markup
from scipy.signal import lfilter

from fusion_app.compute.blocks import BlockRunner
from fusion_app.errors import BadDataError
from fusion_app.inputs.bold.confounds import confound_columns, read_confounds
from fusion_app.inputs.bold.patterns import Companions, pattern_runs
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.maps.assembly import Storage
from fusion_app.inputs.maps.cohort import find_cohort
from fusion_app.inputs.maps.masking import choose_mask
from fusion_app.inputs.maps.preparing import Preparer
from fusion_app.inputs.maps.survey import Survey
from fusion_app.models.group_ica import noise
from fusion_app.models.group_ica.results import Components
from fusion_app.models.group_ica.runs import WhitenedRuns
from fusion_app.models.linked_ica import LinkedICA, blocks
from fusion_app.models.linked_ica.inputs import as_modalities
from fusion_app.models.mglm.design import Design, make_design
from fusion_app.models.mglm.voxelwise import draw_rotations, fit_voxelwise
from fusion_app.models.pica.noise import fit_noise_model
from fusion_app.models.pica.run import Run, standardise, temporal_basis
from fusion_app.notices import Notices
from fusion_app.reports import linked_ica
from fusion_app.reports.bold import time_course_chart
from fusion_app.spec.loading import parse_spec
from fusion_app.stats.confounds import remove_confounds
from fusion_app.stats.progress import no_progress
from fusion_app.stats.variables import Variable
from fusion_app.workflows import bold_jobs
from fusion_app.workflows.bold import select_runs
from fusion_app.workflows.linked_ica import gathering
from fusion_app.workflows.linked_ica.budget import Needs
from tests import bold
from tests.app import run_app, save_image
from tests.conftest import REPOSITORY
from tests.study import AFFINE, BRAIN, SHAPE, spec_of


@pytest.fixture(scope="module")
def cleaned():
    """AR(1) noise of 0.4, less its mean and three confounds, and a basis of those."""
    rng = np.random.RandomState(0)
    run = lfilter([1], [1, -0.4], rng.randn(60, 2000), axis=0)
    basis = np.linalg.qr(np.column_stack([np.ones(60), rng.randn(60, 3)]))[0]
    return run - basis @ (basis.T @ run), basis


def test_confounds_are_read_and_cut(tmp_path):
    path = tmp_path / "confounds.tsv"
    path.write_text("a_x\ta_y\tspike\n" + "n/a\t4\t1\n" + "2\t5\t0\n" + "3\t7\t0\n")
    table, warnings = read_confounds(path, n_volumes=3), []
    columns = confound_columns(table, ["a_*", "spike", "b*"], n_dropped=1, warnings=warnings)
    assert {name: own.tolist() for name, own in columns.items()} == {"a_x": [2, 3], "a_y": [5, 7]}
    assert warnings == ['no column of the confounds table matches "b*".']
    assert confound_columns(table, ["a_x"], 0, [])["a_x"].tolist() == [2, 2, 3]
    with pytest.raises(BadDataError, match="3 rows, and its run has 4 volumes"):
        read_confounds(path, 4)


def test_companions_are_given_the_runs_pattern_with_each_run(tmp_path):
    for name in ("left.nii", "right.nii", "left.tsv", "right.tsv"):
        (tmp_path / name).write_text("onset")
    dataset = Dataset(tmp_path)
    tables = Companions(dataset, "*.tsv", "bold.events")
    found = [tables.of(run, "*.nii").name for run in pattern_runs(dataset, "*.nii", "bold")]
    assert found == ["left.tsv", "right.tsv"]


def test_a_mask_is_chosen_from_a_survey_of_prepared_scans(study):
    save_image(study.path("03"), np.zeros(SHAPE), AFFINE)
    save_image(study.root / "mask.nii.gz", np.ones(SHAPE), AFFINE)
    spec, notices = parse_spec(spec_of(group={"mask": "mask.nii.gz"}), "the spec"), Notices()
    (sources,) = find_cohort(spec.groups, Dataset(study.root), notices).groups
    survey = Survey(sources.space.size, n_scans=0)
    for label, scan in Preparer(sources.space, 0.0, study.root / ".cache", 1).prepare_all(
        sources.sources[0]
    ):
        survey.add(label, scan)
    assert (survey.n_scans, survey.blank) == (11, ["03"])
    mask, kind, method = choose_mask(sources, [survey], notices)
    np.testing.assert_array_equal(mask, BRAIN.ravel())
    assert (kind, method[:14]) == ("other", "the given mask")
    assert "left out 582 voxels" in notices.notes[-1]


def test_the_directions_that_cleaning_took_are_found(cleaned):
    run, basis = cleaned
    removed = noise.removed_directions(run @ run.T, n_voxels=2000)
    kept = temporal_basis(run @ run.T / 2000, n_voxels=2000, n_samples=2000.0)
    np.testing.assert_allclose(removed @ removed.T, basis @ basis.T, atol=1e-8)
    np.testing.assert_allclose(kept @ kept.T, np.eye(60) - basis @ basis.T, atol=1e-8)
    assert noise.removed_directions(run[:, :80] @ run[:, :80].T, 80).shape == (60, 1)
    assert temporal_basis(run[:, :50] @ run[:, :50].T, 50, 50.0).shape == (60, 59)


def test_autocorrelation_is_estimated_and_undone(cleaned):
    run, basis = cleaned
    grams, plain = [run @ run.T], WhitenedRuns([run], np.ones(2000), removed=[basis])
    assert noise.estimate_autocorrelation(grams, [basis]) == pytest.approx(0.398, abs=0.002)
    assert noise.rough_autocorrelation(plain, grams) == 0.45
    white = replace(plain, autocorrelation=0.4).whiten(0, run)
    assert np.sum(white**2) / (2000 * plain.ranks[0]) == pytest.approx(1, abs=0.01)
    assert Components.none([run]).take(np.arange(0))[4][0].shape == (60, 0)


def test_a_run_and_a_design_need_no_time_axis(cleaned):
    run = standardise("data", cleaned[0], None)
    by_hand = Run(run.values, run.sd, run.weights, run.varying)
    assert fit_noise_model(by_hand, 1, True, 1.0, no_progress).reflections == pytest.approx(
        [0.4], abs=0.02
    )
    made = make_design(np.arange(60)[:, None] // 10 % 2, None, [30, 30], 60)
    by_hand = Design(made.matrix, made.runs, made.run_bases, made.regressor, made.nuisance)
    series = np.random.RandomState(0).randn(50, 60).astype(np.float32)
    rotations = draw_rotations(made, 20, np.random.default_rng(0))
    first, second = (fit_voxelwise(series, design, rotations) for design in (made, by_hand))
    np.testing.assert_array_equal(first.z, second.z)


def test_blocks_load_without_regressors():
    values = 5 + 3 * np.random.RandomState(0).randn(20, 60)
    values[7] *= 100
    modalities, usual = as_modalities([[values]]), np.delete(values, 7, axis=0)
    ordinary = blocks.ordinary_scans(modalities[0])[None]
    assert np.flatnonzero(~ordinary).tolist() == [7]
    _, (varying,) = blocks.survey_columns(BlockRunner([]), modalities, ordinary)
    assert varying.all()
    block = blocks.load_block(next(blocks.cut_each(modalities)), ordinary)
    expected = (values - usual.mean(axis=0)) / usual.std(axis=0, ddof=1)
    np.testing.assert_allclose(block.data[0], expected, rtol=1e-4, atol=1e-5)


def test_a_model_file_unpacks_into_three():
    spec, _, modalities = load_fusion(REPOSITORY / "tests/stored/model-1.npz")
    assert spec.name == "stored"
    assert modalities["fa"].removal.categorical == ["site"]


def test_a_chart_is_markup():
    assert "Its text" in time_course_chart({"": np.arange(9.0)}, t_r=2.0, description="Its text")


def test_a_job_gives_its_own_result(tmp_path):
    bold.save_run(bold.preprocessed(tmp_path, "1"), bold.noise())
    run, spec = bold.start(tmp_path)
    runs = select_runs(run, spec).runs
    run.open_folders()
    job = bold_jobs.Job(runs, dict(runs[0].entities))
    assert bold_jobs.run_job(run, spec, lambda *_: "done", job) == ("done", run.notices)


def fused(study, monkeypatch, **keys):
    group = import_module("fusion_app.workflows.linked_ica.group")
    kept, publish = [], group._publish
    monkeypatch.setattr(group, "_publish", lambda *given: kept.extend(given) or publish(*given))
    spec = spec_of(options={"n_components": 3}, **keys)
    run_app(study.root, study.root.parent / "out", "group", spec=spec)
    return kept


def test_a_fusion_has_its_released_parts(study, monkeypatch):
    run, fusion = fused(study, monkeypatch)
    component, modality, *_, z, value = fusion.peaks[0]
    assert (component, modality, z, abs(value) > 3) == ("ic001", "fa", fusion.peaks[0].z, True)
    assert (fusion.inputs.removals, fusion.inputs.n_removed) == ({}, [0, 0])

    needs = Needs(fusion.inputs.cohort, [1000], fusion.model, False, False)
    assert needs.scratch > needs.matrices
    assert needs.writing(1, streaming=False, n_components=1) < needs.writing(1, streaming=False)
    planned = gathering.plan(run, fusion.inputs.spec)
    budget = gathering.budget_for(run, planned, planned.estimator, halves=False)
    assert budget.for_writing(n_components=1).resources.n_threads == run.resources.n_threads


def test_confounds_that_are_still_in_the_data_are_not_reported_as_removed(study, monkeypatch):
    _, fusion = fused(study, monkeypatch, remove_confounds=["age"])
    with pytest.raises(AttributeError, match="still in the data"):
        _ = fusion.inputs.n_removed


def test_gathering_removes_the_confounds(study, monkeypatch):
    scan = nib.load(study.path("03")).get_fdata()
    scan[: SHAPE[0] // 3] = np.nan
    save_image(study.path("03"), scan, AFFINE)
    run, fusion = fused(study, monkeypatch, remove_confounds=["age"])
    assert np.isnan(fusion.inputs.arrays[0][0]).any()
    run.open_folders()
    inputs = gathering.gather(run, gathering.plan(run, fusion.inputs.spec), Storage())
    assert (list(inputs.removals), inputs.n_removed) == (["fa", "md"], [1, 1])
    age = inputs.variables["age"].values
    for values in inputs.arrays[0]:
        np.testing.assert_allclose((age - age.mean()) @ values, 0, atol=1e-2)
    assert "only noise" in run.notices.warnings[-1]


def test_a_fusions_cards_hold_markup_and_peaks(study, monkeypatch):
    run, fusion = fused(study, monkeypatch)
    cards = []

    def each(_, card, indices):
        cards.extend(map(card, indices))
        return iter(cards)

    page = linked_ica.group_report(fusion, run.dataset, run.notices, each)
    assert page == linked_ica.fusion_report(fusion, run.dataset, run.notices, run.each)
    panel = cards[0].panels[0]
    assert "data:image/webp" in "".join([panel.figure])
    assert "data:image/webp" in Markup("<p>{}</p>").format(panel.figure)
    assert "<svg" in cards[0].course
    assert panel.peaks[0] == fusion.peaks[0]


@pytest.mark.parametrize(
    ("model", "made", "released", "picture"),
    [
        ("pica", "section_for", "section_of", lambda own: own.cards[0].picture),
        ("mglm", "view_of_job", "job_view", lambda own: own.contrasts[0].voxelwise),
    ],
)
def test_a_runs_cards_hold_markup(tmp_path, monkeypatch, model, made, released, picture):
    flow = import_module(f"fusion_app.workflows.{model}.participant")
    spec = import_module(f"fusion_app.workflows.{model}").demo(tmp_path / "bids", 0)
    make, kept = getattr(import_module(f"fusion_app.reports.{model}"), released), []

    def by_hand(*given):
        kept.append(part := make(*given))
        if model == "pica":
            part.cards[-1] = part.cards[-1]._replace(picture=Markup("<b>mine</b>"))
        return part

    monkeypatch.setattr(flow, made, by_hand)
    options = ("--participant-label", "01", "--nprocs", "1")
    run_app(tmp_path / "bids", tmp_path / "out", "participant", *options, spec=spec)
    assert "data:image/webp" in "".join([picture(kept[0])])
    (page,) = (path.read_text() for path in (tmp_path / "out").rglob("*.html"))
    assert '<figure class="map" data-exhibit="' in page
    assert ("<b>mine</b>" in page) == (model == "pica")


def test_inputs_made_by_hand_keep_the_confounds_that_were_removed(study, monkeypatch):
    run, fusion = fused(study, monkeypatch)
    group, made = import_module("fusion_app.workflows.linked_ica.group"), fusion.inputs
    site = Variable("site", np.arange(len(made.cohort.labels)) % 3.0, ("a", "b", "c"))
    removals = {own.name: remove_confounds(own.values, [site]) for own in made.modalities}
    inputs = type(made)(made.spec, made.cohort, made.groups, made.dof, made.variables, removals)
    assert (inputs.n_removed, inputs.dof_per_voxel) == ([2, 2], made.dof_per_voxel)

    model = group.fit(run, inputs, LinkedICA(3))
    direct = LinkedICA(3).fit(inputs.arrays, inputs.dof_per_voxel, n_removed=2)
    np.testing.assert_array_equal(model.free_energy_, direct.free_energy_)
    store_fusion(path := study.root / "model.npz", replace(fusion, inputs=inputs, model=model))
    stored = load_fusion(path).modalities["fa"].removal
    np.testing.assert_array_equal(stored.coefficients, removals["fa"].coefficients)


def test_a_noise_model_is_made_from_its_reflections(cleaned):
    run = standardise("data", cleaned[0], None)
    fitted = fit_noise_model(run, 1, True, 1.0, no_progress)
    rest = fitted.order, fitted.dof_per_voxel, fitted.n_samples
    by_hand = type(fitted)(fitted.axes, fitted.gains, fitted.reflections, *rest)
    np.testing.assert_array_equal(by_hand.whiten(run), fitted.whiten(run))
    np.testing.assert_array_equal(by_hand.reflections, fitted.reflections)
    assert replace(fitted, reflections=np.array([0.2])).reflections.tolist() == [0.2]


@pytest.mark.parametrize(
    ("module", "name", "length"),
    [
        ("models.avica.prepare", "Prepared", 4),
        ("models.group_ica.reduction", "Reduction", 8),
        ("reports.pica.sections", "Section", 10),
        ("workflows.mglm.fitting", "Stacked", 4),
    ],
)
def test_a_named_tuple_keeps_its_length(module, name, length):
    kind = getattr(import_module(f"fusion_app.{module}"), name)
    assert [*kind(*range(length))] == [*range(length)]
