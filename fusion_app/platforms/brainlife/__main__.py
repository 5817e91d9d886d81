"""In a brainlife task's folder: from config.json to output/ and product.json."""

import json
import logging
import sys
from pathlib import Path

from fusion_app.cli.app import run_app
from fusion_app.cli.running import exit_code_of
from fusion_app.errors import FusionError, UsageError, counted
from fusion_app.files import read_json, writing_to
from fusion_app.notices import logger
from fusion_app.platforms.brainlife.config import CONFIG

BIDS_DIR, SPEC, OUTPUT_DIR, WORK_DIR = map(Path, ("bids", "spec.json", "output", "work"))
PRODUCT = Path("product.json")
# brainlife keeps the product in its database, and asks for a few kilobytes at most.
MAX_WARNINGS, MAX_CHARACTERS = 8, 500


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


def _analyse() -> str:
    from fusion_app.platforms.brainlife.tree import write_tree

    config = read_json(CONFIG, UsageError)
    with writing_to(BIDS_DIR):
        SPEC.write_text(json.dumps(write_tree(config, BIDS_DIR), indent=2))
    words = [BIDS_DIR, OUTPUT_DIR, "group", "--spec", SPEC, "--work-dir", WORK_DIR]
    seed = [] if config.get("seed") in (None, "") else ["--seed", config["seed"]]
    run_app([str(word) for word in (*words, *seed)])
    report = max(OUTPUT_DIR.glob("group/*_report.html"), key=lambda path: path.stat().st_mtime)
    return f"Done. The report is {report.relative_to(OUTPUT_DIR)}."


def _write_product(outcome: tuple[str, str], warnings: list[str]) -> None:
    messages = [outcome, *(("warning", text) for text in warnings[:MAX_WARNINGS])]
    if rest := warnings[MAX_WARNINGS:]:
        messages.append(("warning", f"The log has {counted(len(rest), 'more warning')}."))
    shown = [{"type": kind, "msg": text[:MAX_CHARACTERS]} for kind, text in messages]
    with writing_to(PRODUCT):
        PRODUCT.write_text(json.dumps({"brainlife": shown}, indent=2))


def _run_task() -> None:
    warnings = _Warnings()
    logger.addHandler(warnings)
    outcome = ("error", "The app stopped. See its log.")
    try:
        outcome = ("success", _analyse())
    except FusionError as error:
        outcome = ("error", str(error))
        raise
    finally:
        logger.removeHandler(warnings)
        _write_product(outcome, warnings.texts)


def main() -> int:
    return exit_code_of(_run_task)


if __name__ == "__main__":
    sys.exit(main())
