"""The levels of `group-ica`, and its demo."""

from fusion_app.workflows.group_ica.levels import demo, dry_run, group, participant

__all__ = ["demo", "dry_run", "group", "participant"]
