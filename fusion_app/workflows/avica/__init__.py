"""The levels of `avica`, and its demo."""

from fusion_app.workflows.avica.levels import demo, dry_run, group, participant

__all__ = ["demo", "dry_run", "group", "participant"]
