"""Adaptive multi-view ICA (Richard et al. 2021)."""

from fusion_app.models.avica.estimator import AVICA
from fusion_app.models.avica.validation import cross_validated_r2
from fusion_app.models.avica.views import DuplicateViewsError, UnequalLengthError, ViewError

__all__ = ["AVICA", "DuplicateViewsError", "UnequalLengthError", "ViewError", "cross_validated_r2"]
