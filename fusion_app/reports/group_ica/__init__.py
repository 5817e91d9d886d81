"""The report of a group ICA."""

from fusion_app.reports.group_ica.page import group_report

__all__ = ["group_report"]
