"""Group ICA with a choice of structure (Guo and Pagnoni 2008)."""

from fusion_app.models.group_ica.estimator import GroupICA
from fusion_app.models.group_ica.permutation import SmallGroupsWarning
from fusion_app.models.group_ica.validation import UnequalRunsError

__all__ = ["GroupICA", "SmallGroupsWarning", "UnequalRunsError"]
