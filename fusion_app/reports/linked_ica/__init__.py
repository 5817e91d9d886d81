"""Linked ICA's pages."""

from fusion_app.reports.linked_ica.group import fusion_report
from fusion_app.reports.linked_ica.participant import ScanCheck, participant_report

__all__ = ["ScanCheck", "fusion_report", "participant_report"]
