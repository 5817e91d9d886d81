"""`fusion-tools compare`: the structures on the same data, ranked by free energy."""

from typing import TypedDict

from sklearn.base import clone

from fusion_app.outputs.names import output_name
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.workflows.linked_ica.gathering import budget_for, gather_inputs, plan
from fusion_app.workflows.linked_ica.group import fit
from fusion_app.workflows.listing import aligned
from fusion_app.workflows.run import Run

STRUCTURES = ("tensor", "flat", "concatenated")
DESCRIPTIONS = {
    "free_energy": "A lower bound on the log evidence; higher is better.",
    "difference": "The free energy less the best one's.",
    "spread_of_starts": "The range of the free energy over n_init starts; n/a for one start.",
}


class _Row(TypedDict):
    structure: str
    free_energy: float
    difference: float
    spread_of_starts: float | None
    n_components: int
    iterations: int
    converged: bool


def compare(run: Run, spec: LinkedIcaSpec) -> list[str]:
    with run.resumable(f"comparison_desc-{spec.name}") as resumable:
        return _compare(resumable, spec)


def _compare(run: Run, spec: LinkedIcaSpec) -> list[str]:
    # Guides would add a term of their own to F.
    planned = plan(run, spec.model_copy(update={"guided_by": [], "prediction": None}))
    own = [planned.estimator.structure] * (planned.estimator.structure not in STRUCTURES)
    largest = clone(planned.estimator).set_params(structure="auto" if own else "flat")
    inputs = gather_inputs(run, planned, budget_for(run, planned, largest, halves=False))
    rows: list[_Row] = []
    for structure in (*STRUCTURES, *own):
        estimator = clone(planned.estimator).set_params(structure=structure, n_consensus=1)
        model = fit(run.within(structure), inputs, estimator)
        starts = model.start_free_energies_
        rows.append(
            {
                "structure": structure,
                "free_energy": float(model.free_energy_[-1]),
                "difference": 0.0,
                "spread_of_starts": float(starts.max() - starts.min()) if len(starts) > 1 else None,
                "n_components": model.n_components_,
                "iterations": model.n_iter_,
                "converged": model.converged_,
            }
        )
        del model  # Its maps would stay in memory through the next fit.
    rows.sort(key=lambda row: -row["free_energy"])
    for row in rows:
        row["difference"] = row["free_energy"] - rows[0]["free_energy"]
    name = output_name("comparison", name=spec.name)
    with run.publishing(f"comparison_desc-{spec.name}") as batch:
        batch.table(name, {key: [dict(row)[key] for row in rows] for key in rows[0]}, DESCRIPTIONS)
    shown = [
        (r["structure"], f"{r['free_energy']:.1f}", f"{r['difference']:.1f}", r["n_components"])
        for r in rows
    ]
    lines = aligned([("structure", "free energy", "difference", "components"), *shown])
    if all(len(group.modalities) == 1 for group in inputs.groups):
        lines.append("No group has several modalities, so tensor and flat are the same model.")
    return [*lines, str(run.output_dir / name)]
