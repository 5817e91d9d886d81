"""A report of 100 components in 4 volume modalities: its time beside the first release's, its size,
and how soon Chromium shows it without a graphics card. Times to write are CPU times on one thread.
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.commands import write_study
from benchmarks.harness import Scoreboard
from benchmarks.linked_ica_cohorts import REPOSITORY, install_release, python
from fusion_app.anatomy import Anatomy
from fusion_app.inputs.resampling import mni_brain, mni_template, smooth
from fusion_app.inputs.spaces import MaskedSpace
from fusion_app.reports.maps import Layer
from fusion_app.reports.painters import ColourScale
from tests.browser import opened
from tests.pages import niivue, save_page

# Runs the command, and prints the time of making the page and of saving it with its contents.
TIME_REPORT = """
import importlib, sys, time
from fusion_app.cli.app import main
spent = []
def timing(module, name):
    function = getattr(module, name)
    def timed(*arguments):
        began, result = time.process_time(), function(*arguments)
        spent.append(time.process_time() - began)
        return result
    setattr(module, name, timed)
pages = importlib.import_module("fusion_app.reports.linked_ica")
timing(pages, "fusion_report" if hasattr(pages, "fusion_report") else "group_report")
if importlib.util.find_spec("fusion_app.reports.explorer"):
    timing(importlib.import_module("fusion_app.reports.explorer"), "write_report")
assert main(sys.argv[1:]) == 0
print(sum(spent))
"""
PAINTED = """() => new Promise(done =>
    requestAnimationFrame(() => setTimeout(() => done(performance.now()))))"""


def written(package, root, output, spec):
    (path := output.with_suffix(".json")).write_text(json.dumps(spec))
    words = [root, output, "group", "--spec", path, "--skip-bids-validation", "--nprocs", 1]
    seconds = float(python(package, "-c", TIME_REPORT, *words)[0].split()[-1])
    record = json.loads((output / "group/desc-a_decomposition.json").read_text())
    return seconds, record["Components"]


def browser_seconds():
    """Unlike the wait, this does not grow with the machine's other work."""
    return sum(sum(each.cpu_times()[:4]) for each in psutil.Process().children(recursive=True))


def browse(board, report):
    board.add("  its size", report.stat().st_size / 1e6, "MB", at_most=30)
    (blank := report.with_name("blank.html")).touch()
    with opened(blank) as page:
        spent = browser_seconds()
        page.goto(report.as_uri())
        waited, spent = page.evaluate(PAINTED) / 1000, browser_seconds() - spent
        board.add("  usable, with its first maps drawn", waited, "s", at_most=2)
        board.add("    the CPU time of that, in all of Chromium", spent, "s")
        assert page.locator(".chosen .map .tile").count()
        board.add("  its height", page.evaluate("document.body.scrollHeight"), "px", at_most=8000)
        began = time.perf_counter()
        niivue(page)
        board.add("  NiiVue takes over the large view after", time.perf_counter() - began, "s")
        began = page.evaluate(PAINTED)
        page.evaluate("choose(cards[1])")
        board.add("  the next component", (page.evaluate(PAINTED) - began) / 1000, "s")
        board.add(
            "  values are left out below |Z|", page.evaluate("viewer.figures[0].values.floor")
        )


def whole_brain_cards():
    """Smooth maps at 2 mm in which a tenth of the brain passes |Z| = 3."""
    grid, rng = mni_template()[0].at_resolution(2), np.random.default_rng(0)
    masked = MaskedSpace(grid, mni_brain(grid, "MNI152"))
    layers = [Layer(Anatomy(masked, "MNI152")) for _ in range(4)]
    fields = smooth(rng.standard_normal((30, grid.size), np.float32), grid, 8.0)[:, masked.mask]
    for _ in range(100):
        maps = rng.standard_normal((4, 30), np.float32) @ fields
        pairs = zip(layers, 1.82 * maps / maps.std(axis=1, keepdims=True), strict=True)
        yield [layer.view(z, ColourScale.fitting(z, "Z", 3), "", peaks=[]) for layer, z in pairs]


def main():
    board = Scoreboard("The report")
    with tempfile.TemporaryDirectory() as name:
        (root := (folder := Path(name)) / "bids").mkdir()
        options = {"n_components": 100, "max_iter": 20, "noise": "modality"}
        spec = write_study(root, 150, 100) | {"split_half": False, "options": options}
        before, n_before = written(install_release(folder), root, folder / "old", spec)
        spec["options"] |= {"n_consensus": 1}
        now, count = written(REPOSITORY, root, folder / "new", spec)
        board.add(f"the first release, {n_before} components", before, "s")
        board.add(f"this one, {count} components", now, "s")
        board.add("  as a share of that", now / before, at_most=1 / 3)
        browse(board, folder / "new/group/desc-a_report.html")
        print("  400 maps of the whole brain at 2 mm")
        browse(board, save_page(folder / "whole.html", *whole_brain_cards()))
    board.finish()


if __name__ == "__main__":
    main()
