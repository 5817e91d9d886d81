"""The workflows of the mixture of GLMs."""

from fusion_app.workflows.mglm.group import demo, group
from fusion_app.workflows.mglm.participant import dry_run, participant

__all__ = ["demo", "dry_run", "group", "participant"]
