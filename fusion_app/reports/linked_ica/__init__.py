"""Linked ICA's pages."""

from fusion_app.reports.linked_ica.group import group_report
from fusion_app.reports.linked_ica.participant import ScanCheck, participant_report

__all__ = ["ScanCheck", "group_report", "participant_report"]
