"""The estimator speaks of arrays and rows. The command's user knows modalities and participants."""

import re
from collections.abc import Callable, Sequence

from fusion_app.errors import listing
from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.assembly import ModalityData

POSITION = re.compile(r"groups\[(\d+)\]\[(\d+)\]|\brows? (\d+|\[[\d, ]+\])")


def by_name(
    groups: Sequence[Sequence[ModalityData]], labels: Sequence[str]
) -> Callable[[str], str]:
    """What rewrites a message about the arrays of these modalities, with a row for each label."""
    who = participant_ids(labels)

    def name(found: re.Match[str]) -> str:
        if found[3] is None:
            return groups[int(found[1])][int(found[2])].name
        return listing(who[int(row)] for row in re.findall(r"\d+", found[3]))

    return lambda message: POSITION.sub(name, message)
