"""Each space writes rows that read back as they were, in the input's own format."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from fusion_app.inputs.map_files import open_maps
from fusion_app.inputs.meshes import default_surfaces, fsaverage5
from fusion_app.inputs.spaces import (
    CiftiSpace,
    ColumnSpace,
    MaskedSpace,
    SurfaceSpace,
    space_from_arrays,
)
from tests.app import read_tsv

seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)
seeds = st.integers(0, 1000)


def round_trip(space, rows, folder):
    space = space_from_arrays(space.to_arrays())
    for extension in space.extensions:
        path = folder / f"maps{extension}"
        space.save(path, rows, [f"m{index}" for index in range(len(rows))])
        again = open_maps(path)
        assert again.space.matches(space)
        np.testing.assert_array_equal(list(again.rows(range(len(rows)))), rows)
    return path


@seeded
@given(
    shape=st.tuples(st.integers(1, 5), st.integers(2, 5), st.integers(1, 5), st.integers(2, 3)),
    axes=st.permutations(range(3)),
    signs=st.tuples(*[st.sampled_from([-1, 1])] * 3),
    tilt=st.floats(-0.4, 0.4),
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage]),
    seed=seeds,
)
def test_volumes(tmp_path_factory, shape, axes, signs, tilt, kind, seed):
    folder, rng = tmp_path_factory.mktemp("volume"), np.random.default_rng(seed)
    matrix = nib.eulerangles.euler2mat(tilt) @ np.eye(3)[list(axes)] * signs * rng.uniform(1, 4, 3)
    affine = nib.affines.from_matvec(matrix, rng.uniform(-50, 50, 3))
    values = rng.standard_normal(shape).astype("f4")
    path = folder / ("in.mgz" if kind is nib.MGHImage else "in.nii")
    nib.save(kind(values, affine), path)
    file = open_maps(path)
    rows = np.array(list(file.rows(range(file.n_maps))))

    brightest = np.unravel_index(values[..., 0].argmax(), shape[:3])
    position = file.space.coordinates(np.array([rows[0].argmax()]))[0]
    np.testing.assert_allclose(position, nib.affines.apply_affine(affine, brightest), atol=1e-3)
    written = nib.load(round_trip(file.space, rows, folder))
    assert type(written) is kind
    np.testing.assert_array_equal(written.get_fdata(), values)
    np.testing.assert_allclose(written.affine, affine, atol=1e-3)


@seeded
@given(
    st.integers(2, 50), st.sampled_from(["L", "R", ""]), st.sampled_from(["gifti", "mgh"]), seeds
)
def test_surfaces(tmp_path_factory, n_vertices, side, container, seed):
    rows = np.random.default_rng(seed).standard_normal((1 + seed % 3, n_vertices)).astype("f4")
    folder = tmp_path_factory.mktemp("surface")
    round_trip(SurfaceSpace(n_vertices, side, container), rows, folder)
    assert open_maps(folder / "maps.func.gii").space.side == side


@seeded
@given(st.booleans(), seeds)
def test_grayordinates(tmp_path_factory, has_voxels, seed):
    rng, axis_of = np.random.default_rng(seed), nib.cifti2.BrainModelAxis.from_mask
    axis = axis_of(rng.random(40) < 0.7, "CortexLeft") + axis_of(
        rng.random(40) < 0.7, "CortexRight"
    )
    if has_voxels:
        axis += axis_of(rng.random((4, 4, 4)) < 0.5, "ThalamusLeft", np.diag([-2.0, 2, 2, 1]))
    rows = rng.standard_normal((2, len(axis))).astype("f4")
    path = round_trip(CiftiSpace(axis), rows, tmp_path_factory.mktemp("cifti"))
    assert nib.load(path).header.get_axis(1) == axis


@seeded
@given(st.lists(st.text("abcé_ .", min_size=1).map("x{}x".format), min_size=1, unique=True), seeds)
def test_columns(tmp_path_factory, names, seed):
    rows = np.random.default_rng(seed).standard_normal((2, len(names))).astype("f4")
    path = tmp_path_factory.mktemp("columns") / "maps.tsv"
    space_from_arrays(ColumnSpace(len(names), tuple(names)).to_arrays()).save(
        path, rows, ["a", "b"]
    )
    table = read_tsv(path)
    assert table["feature"].tolist() == names
    np.testing.assert_allclose(table[["a", "b"]].T, rows, rtol=1e-7)


def test_smoothness_on_a_mesh_agrees_with_the_trace_formula():
    faces = fsaverage5("L").faces
    edges = faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    step = sparse.csr_array((np.ones(len(edges)), edges.T)) + 2 * sparse.eye_array(10242)
    kernel = step @ step @ step
    covariance = kernel @ kernel.T
    exact = covariance.trace() ** 2 / covariance.multiply(covariance).sum() / 10242
    data = np.random.default_rng(0).standard_normal((40, 10242)) @ kernel
    space = SurfaceSpace(10242, "L")
    everywhere = np.ones(10242, bool)
    estimate = MaskedSpace(space, everywhere, default_surfaces(space, None)).estimate_dof(data)
    assert estimate.method == "neighbouring vertices"
    assert estimate.per_voxel == pytest.approx(exact, rel=0.15)
    assert MaskedSpace(space, everywhere).estimate_dof(data).method == "eigenspectrum"
    assert default_surfaces(space, "fsLR") == []
