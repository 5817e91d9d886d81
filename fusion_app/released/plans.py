"""A block's sweep, with a plan that holds the maps' projection and the means' weights apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, ByPart, Sums
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.plans import BlockPlan, Voxels, plan_sweep
from fusion_app.models.linked_ica.posterior import Posterior
from fusion_app.models.linked_ica.slots import Slots
from fusion_app.models.linked_ica.sweep import block_sums


@dataclass(frozen=True)
class Plan:
    """`centring` is None unless each participant has their own noise."""

    components: Array
    labels: Array
    projection: Array
    coupling: Array
    gaussians: Array
    variance: Array
    centring: Array | None


@completing
def make_plans(
    design: Design, posterior: Posterior, kinds: Sequence[Members]
) -> ByPart[Members, Plan]:
    unread = Voxels(BlockRunner([]), kinds, np.zeros(design.present.shape))
    by_kind, baseline, _ = plan_sweep(design, posterior, unread)
    centring = baseline.weights[:, 0].astype(np.float32)
    return ByPart(
        (
            members,
            Plan(
                own.slots.components,
                own.labels,
                own.projection[: len(own.labels)],
                own.coupling,
                own.gaussians,
                own.variance,
                centring[list(members)] if design.subject_noise else None,
            ),
        )
        for members, own in by_kind.items()
    )


def sweep_block(
    block: VoxelBlock, plans: Mapping[Members, Plan], accepted: bool, momentum: float
) -> Sums[Members]:
    plan, unread = plans[block.members], np.empty(0)
    factors = (plan.projection, plan.coupling, plan.gaussians, plan.variance)
    own = BlockPlan(Slots(plan.components, unread, unread > 0), plan.labels, *factors, unread, None)
    terms = list(block_sums(block, {block.members: own}, accepted, momentum)[block.members])
    if plan.centring is not None:
        terms.append(block.data @ (plan.centring[:, None] @ block.data).mT)
    return {block.members: terms}
