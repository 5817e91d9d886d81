"""Running the tests that the runs allow."""

from collections.abc import Sequence

from fusion_app.compute.arrays import Array
from fusion_app.errors import listing
from fusion_app.inputs.bold import BoldGroup
from fusion_app.outputs.group_ica import Tests
from fusion_app.spec.group_ica import GroupIcaSpec
from fusion_app.stats.checks import InvalidDataError
from fusion_app.workflows.group_ica.planning import (
    Plan,
    check_numbers,
    describe_mismatch,
    describe_timing,
)
from fusion_app.workflows.run import Run

# Under this |r|, the component nearest to a template is hardly the one that was meant.
MIN_TEMPLATE_MATCH = 0.3


def run_tests(
    run: Run, spec: GroupIcaSpec, plan: Plan, pooled: BoldGroup, data: Sequence[Array]
) -> Tests:
    """Test the fitted `plan.model`. `data` holds the runs that it was fitted to."""
    model = plan.model
    if not model.n_components_:
        return Tests(skipped="No component was found, so there is nothing to test.")
    if len(pooled) == 1:
        return Tests(skipped="The tests compare runs, and there is only one.")
    if mismatch := describe_mismatch(pooled.runs):
        skipped = f"The tests need time points that correspond, and were not run: {mismatch}."
        (run.notices.warn if spec.group_by else run.notices.note)(skipped)
        return Tests(skipped=skipped)
    check_numbers(spec, model.n_components_)
    tests = Tests(timing=describe_timing(pooled.runs, run.notices))
    if plan.template is not None:
        tests.matches = _match(run, plan, plan.template[:, pooled.masked.mask])
    chosen = list(tests.matches) or spec.tests.components
    with run.fitting("the runs"):
        if plan.groups:
            people = [bold.subject for bold in pooled.runs]
            tests.groups = model.test_groups(
                data,
                [plan.groups[subject] for subject in people],
                spec.tests.n_permutations,
                participants=people,
                components=chosen,
            )
        try:
            tests.tensor = model.test_tensor(data, components=chosen)
        except InvalidDataError as error:
            tests.skipped = str(error)
    if tests.timing and (plan.groups or set(model.structures_) != {"full"}):
        run.notices.warn(
            f"{tests.timing} The group test and the tensor structures compare runs volume by "
            "volume, and suit only a task with the same timing in every run."
        )
    return tests


def _match(run: Run, plan: Plan, template: Array) -> dict[str, float]:
    with run.fitting("tests.template"):
        matches = {str(name): r for name, r in plan.model.match_template(template).items()}
    if poor := [
        f"{name} (r = {r:.2f})" for name, r in matches.items() if abs(r) < MIN_TEMPLATE_MATCH
    ]:
        run.notices.warn(
            f"tests.template: the nearest component is a poor match: {listing(poor)}. "
            "Look at its map before you read its test."
        )
    return matches
