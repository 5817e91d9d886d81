"""Probabilistic ICA's pages."""

from fusion_app.reports.pica.pages import group_page, participant_page
from fusion_app.reports.pica.sections import RunCourses, Section, section_for

__all__ = ["RunCourses", "Section", "group_page", "participant_page", "section_for"]
