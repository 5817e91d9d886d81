"""One image twice: beside its own compressed copy, or in the folder of a rerun."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from fusion_app.errors import BadDataError, NoInputError
from fusion_app.files import require_file
from fusion_app.inputs.compression import InflationError, open_unpacked
from fusion_app.inputs.entities import BidsFile
from fusion_app.inputs.labels import FEAT_RERUN, MOVE_RERUNS


def twins(files: Sequence[BidsFile]) -> dict[Path, Path]:
    """For each file whose compressed twin is among the files, that twin."""
    paths = {str(file.path) for file in files}
    return {file.path: Path(f"{file.path}.gz") for file in files if f"{file.path}.gz" in paths}


def without_twins(files: Sequence[BidsFile]) -> list[BidsFile]:
    """Of two that are the same once unpacked, the compressed one. Two that differ are refused."""
    pairs = twins(files)
    for plain, packed in pairs.items():
        try:
            require_file(plain)
            require_file(packed)
        except NoInputError:
            continue  # Whichever is used is reported as not fetched, or compared once both are.
        if not _same_content(plain, packed):
            raise BadDataError(
                plain,
                f"{packed.name} lies beside it with other content, so either could be meant.",
                'Remove one, or choose with "extension" in the query, or the end of the pattern.',
            )
    return [file for file in files if file.path not in pairs] if pairs else list(files)


def refuse_reruns(files: Sequence[BidsFile]) -> None:
    """Where a person may have several files, FEAT's reruns would pass for more data."""
    seen: dict[str, Path] = {}
    for file in files:
        if (first := seen.setdefault(FEAT_RERUN.sub("", str(file.path)), file.path)) != file.path:
            raise BadDataError(file.path, f"it is the same run as {first}.", MOVE_RERUNS)


def _same_content(plain: Path, packed: Path) -> bool:
    try:
        with plain.open("rb") as one, open_unpacked(packed) as other:
            digests = {hashlib.file_digest(each, "sha256").digest() for each in (one, other)}
    except (OSError, EOFError, InflationError):
        return False
    return len(digests) == 1
