"""What a user should know about a run, for both the log and the report."""

import logging
from dataclasses import dataclass, field

logger = logging.getLogger("fusion_app")


@dataclass
class Notices:
    """Warnings may change how the result is read. Notes say what was handled on the way."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            logger.warning(text)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            logger.info(text)
