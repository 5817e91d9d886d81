"""Linked ICA's workflows."""

from fusion_app.workflows.linked_ica.dry_run import dry_run
from fusion_app.workflows.linked_ica.group import demo, group
from fusion_app.workflows.linked_ica.participant import participant

__all__ = ["demo", "dry_run", "group", "participant"]
