"""The tests of the dual-regression maps, the edges and the amplitudes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fusion_app.anatomy import Anatomy
from fusion_app.compute.arrays import Array
from fusion_app.errors import in_words
from fusion_app.inputs.bold import BoldRun
from fusion_app.inputs.meshes import FSAVERAGE5, default_surfaces, named_surfaces
from fusion_app.inputs.spaces import MaskedSpace
from fusion_app.inputs.spaces.masked import Surface
from fusion_app.outputs.pica.findings import Findings
from fusion_app.outputs.pica.networks import Networks
from fusion_app.spec.pica import PicaSpec
from fusion_app.stats.connectomes import MEASURES, fisher_z
from fusion_app.stats.enhancement import IN_VOLUME, ON_SURFACE, Graph
from fusion_app.workflows.pica.people import OF_RUNS, People
from fusion_app.workflows.pica.stored_maps import StoredMaps
from fusion_app.workflows.run import Run

QUICK_PERMUTATIONS = 999


def surfaces_of(run: Run, spec: PicaSpec, bold: BoldRun) -> list[Surface]:
    """The meshes that the runs lie on."""
    if spec.mesh is None:
        surfaces = default_surfaces(bold.space, bold.template) or _bundled_surfaces(bold)
        if spec.associations and bold.space.hemispheres() and not surfaces:
            run.notices.warn(
                "No mesh is known for these surfaces, so each vertex is tested without cluster "
                'enhancement. That is valid, but less sensitive. Name the mesh with "mesh".'
            )
        return surfaces
    names = [spec.mesh] if isinstance(spec.mesh, str) else spec.mesh
    files = None if spec.mesh == FSAVERAGE5 else [run.dataset.resolve(n, "mesh") for n in names]
    return named_surfaces(bold.space, files, "mesh")


def _bundled_surfaces(bold: BoldRun) -> list[Surface]:
    whole, hemispheres = (
        MaskedSpace(bold.space, np.ones(bold.space.size, bool)),
        bold.space.hemispheres(),
    )
    sheets = Anatomy(whole, bold.template).sheets if hemispheres else []
    return [Surface(own, s.mesh) for own in hemispheres for s in sheets if s.side == own.side]


def graphs_of(masked: MaskedSpace) -> list[Graph]:
    """One for the voxels and one for the vertices, where there are any."""
    is_vertex = np.zeros(masked.space.size, dtype=bool)
    for hemisphere in masked.space.hemispheres():
        is_vertex[hemisphere.columns] = True
    kinds = (~is_vertex[masked.mask], is_vertex[masked.mask])
    parts = zip(kinds, masked.neighbours(), (IN_VOLUME, ON_SURFACE), strict=True)
    return [Graph.of(np.flatnonzero(own), pairs, power) for own, pairs, power in parts if own.any()]


def _table(run: Run, people: People, of_runs: Array, count: int | None = None) -> pd.DataFrame:
    from fusion_app.stats.associations import association_tests

    with run.fitting("associations"):
        return association_tests(
            people.combine(of_runs),
            people.variables,
            people.confounds,
            blocks=people.blocks,
            families=people.families,
            n_permutations=count or people.wanted.n_permutations,
            progress=run.progress,
            n_threads=run.resources.n_threads,
        )


def warn_of_imbalance(run: Run, people: People, measures: Mapping[str, Array]) -> None:
    """A variable that goes with the runs' quality may show that, and nothing of the brain."""
    names = [
        name
        for name, values in measures.items()
        if OF_RUNS + name not in people.wanted.columns
        and np.isfinite(people.combine(values)).all()
        and np.ptp(values) > 0
    ]
    if not names:
        return
    values = np.nan_to_num(np.column_stack([measures[name] for name in names]))
    table = _table(run, people, values, QUICK_PERMUTATIONS)
    table["measure"] = np.repeat(names, len(people.variables))
    for variable, rows in table[table["p_fwe"] <= 0.05].groupby("variable", sort=False):
        if not variable.startswith(OF_RUNS):
            keys = in_words([f'"{OF_RUNS}{name}"' for name in rows["measure"]])
            run.notices.warn(
                f'"{variable}" goes with the runs\' {in_words(list(rows["measure"]))} '
                f"(p = {rows['p_fwe'].min():.2g}), which can bias maps and edges by itself. See "
                f"whether its findings remain with {keys} among the confounds."
            )


def find(
    run: Run, people: People, networks: Networks, anatomy: Anatomy, stored: StoredMaps
) -> Findings:
    """The permutations are the same whatever the seed."""
    from fusion_app.stats.map_tests import map_tests

    names, per_test = np.array(networks.names), len(people.variables)
    first, second = np.triu_indices(len(names), 1)
    values = fisher_z(networks.matrices[:, :, first, second]).reshape(len(networks.runs), -1)
    edges = _table(run.within("Edges"), people, values).drop(columns="component")
    edges.insert(0, "measure", np.repeat(MEASURES, len(first) * per_test))
    for position, (key, ends) in enumerate({"node1": first, "node2": second}.items(), 1):
        edges.insert(position, key, np.tile(np.repeat(names[ends], per_test), len(MEASURES)))
    amplitudes = _table(run.within("Amplitudes"), people, networks.amplitudes)
    graphs = graphs_of(anatomy.masked)
    with run.fitting("associations"):
        maps = map_tests(
            partial(stored.combined, people.weights),
            len(names),
            graphs,
            people.variables,
            people.confounds,
            blocks=people.blocks,
            families=people.families,
            n_permutations=people.wanted.n_permutations,
            resources=replace(run.resources, work_dir=run.work_dir),
            progress=run.progress,
        )
    return Findings(people.wanted, anatomy, graphs, maps, edges, amplitudes, people.has_repeats)
