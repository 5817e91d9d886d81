"""Modules and names that have moved still import as they were released."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

MOVED = {
    "fusion_app.inputs.mglm_contrasts": "fusion_app.inputs.bold.contrasts",
    "fusion_app.inputs.mglm_design": "fusion_app.inputs.bold.design",
    "fusion_app.outputs.fusion": "fusion_app.outputs.linked_ica.result",
    "fusion_app.outputs.linked_ica_model": "fusion_app.outputs.linked_ica.model_file",
    "fusion_app.outputs.melodic": "fusion_app.outputs.pica.melodic",
    "fusion_app.workflows.avica.levels": "fusion_app.workflows.avica",
    "fusion_app.workflows.group_ica.levels": "fusion_app.workflows.group_ica",
}

# The module that a name has left: {the module that has it now: "name released_name=new_name"}.
NAMES = {
    "compute.remote_blocks": {
        "compute.remote_blocks": "BLOCKS_IN_FLIGHT=PARCELS_IN_FLIGHT",
        "compute.stores": "SHARE_OF_MEMORY",
        "models.linked_ica.placing": "spread",
        "released.constants": "RESULTS_AT_ONCE",
    },
    "files": {"code_pages": "NOT_UTF8 OTHER_ALPHABET"},
    "inputs.bold.companions": {"released.inputs": "MASK_NAMES CONFOUNDS_NAMES"},
    "inputs.bold.confounds": {"released.inputs": "read_confounds confound_columns"},
    "inputs.coding": {"released.inputs": "MISSING_CODES"},
    "inputs.dataset": {"inputs.tree": "DATA_EXTENSIONS SKIPPED_FOLDERS"},
    "inputs.maps.assembly": {"inputs.maps.passes": "LARGEST_HOLE"},
    "inputs.maps.regional": {
        "inputs.maps.gaps": "MIN_COLUMNS_FOR_BLANK",
        "inputs.maps.regions": "TOTALS",
    },
    "models.group_ica.noise": {
        "released.constants": "REMOVED_TOLERANCE AUTOCORRELATIONS",
        "released.noise": "removed_directions rough_autocorrelation estimate_autocorrelation",
        "stats.run_noise": "ROUGH_AUTOCORRELATIONS",
    },
    "models.group_ica.posterior": {"models.group_ica.factors": "MAX_SWEEPS SWEEP_TOLERANCE"},
    "models.linked_ica.blocks": {
        "models.linked_ica.loading": "GROSS_SPREAD SPREAD_COLUMNS",
        "released.linked_ica": "ordinary_scans survey_columns load_block",
    },
    "models.linked_ica.normalise": {
        "models.linked_ica.normalise": "ROUNDS=MIN_ROUNDS",
        "released.linked_ica": "recentre",
    },
    "models.linked_ica.posterior": {
        "models.linked_ica.covariance": "diagonals",
        "models.linked_ica.mixtures": "MEAN_PRIOR_VARIANCE PRECISION_PRIOR PROPORTION_PRIOR",
        "released.linked_ica": "pool_noise centred_courses course_moments",
    },
    "models.linked_ica.principal": {"released.linked_ica": "principal_space"},
    "models.linked_ica.spectrum": {"released.linked_ica": "signal_spectra"},
    "models.linked_ica.sweep": {
        "models.linked_ica.mixtures": "label_log_prior",
        "models.linked_ica.plans": "MIN_PRECISION",
        "released.linked_ica": "centring_weights",
        "released.plans": "Plan make_plans sweep_block",
    },
    "models.linked_ica.updates": {
        "released.linked_ica": "update scatter infer_courses course_terms squared_residuals "
        "with_unit_diagonal"
    },
    "models.linked_ica.scoring": {"models.linked_ica.solution": "COLUMNS_AT_ONCE"},
    "models.mglm.autoregression": {
        "models.mglm.whitening": "MAX_POOLED_ORDER VOLUMES_PER_LAG",
        "stats.autoregression": "REML_STEPS=MAX_STEPS REML_TOLERANCE=STEP_TOLERANCE",
    },
    "models.mglm.voxelwise": {"models.mglm.whitening": "POOLED_VOXELS"},
    "models.pica.noise": {"stats.run_noise": "MAX_AUTO_LAGS DIMENSIONS_PER_LAG"},
    "models.pica.run": {
        "released.noise": "temporal_basis",
        "stats.model_order": "count_unattenuated",
    },
    "outputs.pica": {"released.constants": "LEANS"},
    "platforms.boutiques": {"released.constants": "CREATED"},
    "reports.bold": {"released.constants": "LEGEND_ROOM"},
    "reports.linked_ica": {"released.reports": "group_report"},
    "reports.linked_ica.charts": {"released.constants": "SIDE_SIZE SIDE_MARGINS"},
    "reports.linked_ica.group": {
        "released.constants": "MAX_MAPS MAX_VARIABLE_CHARTS",
        "released.reports": "group_report",
    },
    "reports.mglm": {"released.reports": "job_view"},
    "reports.mglm.figures": {"released.constants": "SERIES_MARGINS"},
    "reports.mglm.views": {"released.reports": "job_view"},
    "reports.pica": {"released.reports": "section_of"},
    "reports.pica.sections": {"released.reports": "section_of"},
    "stats.associations": {
        "stats.resampling": "TIE_TOLERANCE DRAWS_AT_ONCE GATHERED_AT_ONCE=VALUES_AT_ONCE"
    },
    "stats.smoothness": {"stats.residuals": "MAX_ROWS"},
    "workflows.avica": {
        "workflows.avica.group": "RESPONSIVE_FRACTION",
        "workflows.avica.planning": "MOST_SHARED",
    },
    "workflows.bold_jobs": {"released.jobs": "run_job"},
    "workflows.group_ica": {
        "workflows.group_ica.group": "METHOD",
        "workflows.group_ica.planning": "USUAL_COMPONENTS ARRAYS_WHILE_FITTING",
    },
    "workflows.linked_ica.budget": {"released.constants": "WRITING_BYTES_PER_VALUE FEW_COMPONENTS"},
    "workflows.linked_ica.gathering": {"released.gathering": "gather"},
}
_PACKAGE = "fusion_app."


def _serve_moved_names(module: ModuleType) -> None:
    """They load on first use. mypy does not see them, which keeps our own code off them."""
    homes = {
        entry.split("=")[0]: (home, entry.split("=")[-1])
        for home, entries in NAMES[module.__name__.removeprefix(_PACKAGE)].items()
        for entry in entries.split()
    }

    def find(name: str) -> object:
        if name == "__all__":  # For `import *`.
            return [own for own in dir(module) if not own.startswith("_")]
        if name not in homes:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, new_name = homes[name]
        return getattr(import_module(_PACKAGE + home), new_name)

    if "__all__" in vars(module):
        module.__all__ += homes  # type: ignore[attr-defined]
    vars(module).update(__getattr__=find, __dir__=lambda: [*vars(module), *homes])


class _WithMovedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _serve_moved_names(module)


class Forwarder:
    """A finder and loader for `sys.meta_path`. Both names give one and the same module."""

    def find_spec(self, name: str, path: Sequence[str] | None, *_: object) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in NAMES:
            spec = PathFinder.find_spec(name, path)
            if spec and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _WithMovedNames(name, spec.loader.path)
                return spec
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module serves until `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
