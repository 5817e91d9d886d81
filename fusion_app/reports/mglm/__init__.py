"""The pages of the mixture of GLMs."""

from fusion_app.reports.mglm.methods import MethodFacts
from fusion_app.reports.mglm.pages import group_page, participant_page
from fusion_app.reports.mglm.views import JobView, view_of_job

__all__ = ["JobView", "MethodFacts", "group_page", "participant_page", "view_of_job"]
