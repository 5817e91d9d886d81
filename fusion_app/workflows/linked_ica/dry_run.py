"""--dry-run: which file serves each participant and modality, and the memory needed."""

import numpy as np

from fusion_app.errors import counted
from fusion_app.inputs.maps.cohort import Cohort, GroupSources, find_cohort
from fusion_app.inputs.maps.preparing import Preparer
from fusion_app.inputs.maps.sources import Scan
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.workflows.linked_ica.discovery import with_groups
from fusion_app.workflows.listing import aligned
from fusion_app.workflows.run import Run

BASE_MB = 400
COPIES_IN_MEMORY = 2.5


def dry_run(run: Run, spec: LinkedIcaSpec) -> list[str]:
    run.estimator(spec)
    spec, groups = with_groups(run, spec)
    cohort = find_cohort(groups, run.dataset, run.notices)
    sources = [source for _, source in cohort.sources()]

    def shown(scan: Scan | None) -> str:
        if scan is None:
            return "missing"
        position = f"[{scan.position}]" if scan.file.n_maps > 1 else ""
        return run.dataset.shown(scan.file.path) + position

    rows = [
        (f"sub-{label}", *(shown(source.scans.get(label)) for source in sources))
        for label in cohort.labels
    ]
    kept = cohort.applying(spec.missing)
    return [
        *aligned([("participant", *(source.name for source in sources)), *rows]),
        "",
        *(f"sub-{label} would be left out: {why}." for label, why in kept.left_out.items()),
        f"{counted(len(kept.labels), 'participant')} and "
        f"{counted(len(sources), 'modality', 'modalities')}.",
        f"Memory needed: about {_memory_mb(cohort):,.0f} MB, of {run.resources.mem_mb:,} allowed.",
    ]


def _voxels_at_most(group: GroupSources) -> int:
    """The mask is not known before every map is read, so one map's extent stands in for it."""
    if group.given_mask is not None:
        return int(np.count_nonzero(group.given_mask))
    scan = next(scan for source in group.sources for scan in source.scans.values())
    coverage = Preparer(group.space, None, None).prepare(scan).coverage
    return int(np.count_nonzero(coverage)) or group.space.size


def _memory_mb(cohort: Cohort) -> float:
    voxels = sum(_voxels_at_most(group) * len(group.sources) for group in cohort.groups)
    return BASE_MB + COPIES_IN_MEMORY * 4 * voxels * len(cohort.labels) / 2**20
