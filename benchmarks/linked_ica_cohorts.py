"""The default command on three real cohorts at two seeds, beside the first release.

FUSION_APP_TEST_DATA names the folder of data sets. Arguments select cohorts. Times are CPU times on
one thread, and the release is stopped at a limit, so a ratio there is an upper bound.
"""

import io
import json
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Scoreboard, timed
from benchmarks.linked_ica_real import ROOT
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica import LinkedICA
from fusion_app.stats.components import recovery

RELEASE = "ba26fe8"
COMMAND_LIMIT, START_LIMIT = 1500, 200
N_SEEDS = {"aomic": 15, "sudmex": 4, "abide": 1}
REPOSITORY = Path(__file__).parents[1]

# Stops the command where it would fit, and keeps its matrices. The release knows no holes.
SAVE_MATRICES = """
import importlib, sys, numpy as np
from fusion_app.cli.app import main
def save(run, inputs, estimator):
    arrays = [data for (data,) in inputs.arrays]
    holes = [np.isnan(a) & ~np.isnan(a).all(axis=1, keepdims=True) for a in arrays]
    filled = [np.where(own, np.nanmean(a, axis=0), a) for a, own in zip(arrays, holes)]
    np.savez(sys.argv[1], *filled, dof=inputs.dof_per_voxel)
    sys.exit()
importlib.import_module("fusion_app.workflows.linked_ica.group").fit = save
main(sys.argv[2:])
"""
ONE_START = """
import json, sys, time, warnings, numpy as np
from fusion_app import LinkedICA
from fusion_app.compute.resources import Resources
warnings.simplefilter("ignore")
stored = np.load(sys.argv[1])
groups = [[stored[name]] for name in stored if name != "dof"]
LinkedICA(2, max_iter=1).fit([[groups[0][0][:20]]])
began, model = time.process_time(), LinkedICA(**json.loads(sys.argv[2]))
model.fit(groups, stored["dof"], resources=Resources(1))
print(time.process_time() - began, model.free_energy_[-1])
"""


def spec_of(name, modalities, **associations):
    groups = [
        {"name": key, "modalities": [{"name": key, **own}]} for key, own in modalities.items()
    ]
    return {"name": name, "groups": groups, "associations": associations}


def stack(file):
    return {"stack": file, "subjects": "participants.tsv"}


def aomic(folder):
    """The four Destrieux measures, with the hemispheres side by side."""
    source, measures = ROOT / "aomic_piop2_tables", ("area", "meancurv", "thickness", "volume")
    (root := folder / "aomic").mkdir()
    for name in ("participants.tsv", "participants.json"):
        shutil.copyfile(source / name, root / name)
    for measure in measures:
        files = sorted(source.glob(f"*a2009s_measure-{measure}_hemi-?h.tsv"))
        table = pd.concat([pd.read_csv(file, sep="\t", index_col=0) for file in files], axis=1)
        table = table.loc[:, ~table.columns.duplicated()].rename_axis("participant_id")
        table.to_csv(root / f"{measure}.tsv", sep="\t")
    tables = {measure: {"table": f"{measure}.tsv"} for measure in measures}
    return root, spec_of("aomic", tables, variables=["age", "sex"])


def sudmex(folder):
    stacks = {
        part + kind.title(): stack(f"{part}_{kind}.npy")
        for part in ("caudate", "thalamus")
        for kind in ("thickness", "curvature")
    }
    return ROOT / "sudmex_subcortical", spec_of("sudmex", stacks, variables=["age", "sex", "group"])


def abide(folder):
    modalities = {name: {"table": f"{name}.tsv"} for name in ("thickness", "area", "aseg")}
    modalities["fc"] = stack("fc_fisherz.npy")
    tests = {"variables": ["diagnosis", "age"], "confounds": ["sex"], "blocks": "site"}
    return ROOT / "abide_fs_fc", spec_of("abide", modalities, **tests)


def install_release(folder):
    archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", RELEASE])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "source", filter="data")
    pip = ["install", "--quiet", "--no-deps", "--target", folder / "release", folder / "source"]
    subprocess.run([sys.executable, "-m", "pip", *pip], check=True, capture_output=True)
    return folder / "release"


def python(package, *words, limit=None, n_threads=1):
    """What it printed, or None if it reached the limit, and its CPU time."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(n_threads))

    def confine():
        if limit:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))

    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [sys.executable, "-P", *map(str, words)],
        env=os.environ | threads | {"PYTHONPATH": str(package)},
        preexec_fn=confine,
        capture_output=True,
        text=True,
        check=False,
    )
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    if done.returncode and not (limit and seconds > 0.95 * limit):
        raise RuntimeError(done.stderr)
    return None if done.returncode else done.stdout, seconds


def iteration_ratio(matrices):
    """Subject noise's time over modality noise's, by turns, since a machine's speed drifts."""
    stored = np.load(matrices)
    groups = [[stored[name]] for name in stored if name != "dof"]

    def seconds(noise):
        model, stamps = LinkedICA(noise=noise, max_iter=35, tol=0), []
        with warnings.catch_warnings(action="ignore"):
            model.fit(
                groups,
                stored["dof"],
                resources=Resources(1),
                progress=lambda *_: stamps.append(time.process_time()),
            )
        return np.median(np.diff(stamps)[-14:-1])

    return np.median([seconds("subject") / seconds("modality") for _ in range(5)])


def one_start(board, name, matrices, release):
    def fit(package, **options):
        call = ("-c", ONE_START, matrices, json.dumps({"noise": "subject"} | options))
        printed, seconds = python(package, *call, limit=START_LIMIT)
        return list(map(float, printed.split())) if printed else [seconds, np.nan]

    seeds = range(N_SEEDS[name])
    runs = np.array([[fit(own, random_state=s) for own in (REPOSITORY, release)] for s in seeds])
    ours, theirs = np.median(runs, axis=0)
    board.add(f"{name}: one start", ours[0], "s")
    board.add(f"{name}: one start, over the release's", ours[0] / theirs[0], at_most=0.1)
    if np.isfinite(theirs[1]):
        spread = np.ptp(runs[:, 1, 1])
        board.add(f"{name}: F, less the release's", ours[1] - theirs[1], "nats", at_least=-spread)
    ratio = iteration_ratio(matrices)
    board.add(f"{name}: an iteration, subject over modality noise", ratio, at_most=1.3)


def agreement(board, name, outputs):
    mixing, components, omnibus = (
        [
            pd.read_csv(out / f"group/desc-{name}_{kind}.tsv", sep="\t", index_col=0)
            for out in outputs
        ]
        for kind in ("mixing", "components", "omnibus")
    )
    for seed, own in enumerate(components):
        r = recovery(mixing[seed].to_numpy().T, mixing[1 - seed].to_numpy().T)[own["reliable"]]
        title = f"{name}, seed {seed}:"
        board.add(f"{title} components", len(own))
        board.add(f"{title} reliable", 100 * own["reliable"].mean(), "%", at_least=25)
        board.add(f"{title} of these, back at |r| > 0.9", 100 * np.mean(r > 0.9), "%", at_least=90)
    for variable, p in pd.concat([each["p"] for each in omnibus], axis=1).iterrows():
        board.add(f"{name}: omnibus p of {variable}, seed 0", p.iloc[0])
        most = 2 if p.max() > 0.001 else None
        board.add(f"{name}: the two seeds' ratio of it", p.max() / p.min(), at_most=most)


def measure(board, cohort, folder, release):
    """Everything for one cohort; returns our command's time over the release's."""
    name, (root, spec) = cohort.__name__, cohort(folder)
    (file := folder / f"{name}.json").write_text(json.dumps(spec))

    def arguments(output, seed=0, n_threads=1):
        options = ("--spec", file, "--seed", seed, "--nprocs", n_threads, "--skip-bids-validation")
        return root, folder / output, "group", *options

    python(REPOSITORY, "-c", SAVE_MATRICES, folder / f"{name}.npz", *arguments("unused"))
    one_start(board, name, folder / f"{name}.npz", release)
    ours = python(REPOSITORY, "-m", "fusion_app", *arguments(f"{name}-0"))[1]
    _, waited = timed(
        lambda: python(REPOSITORY, "-m", "fusion_app", *arguments(f"{name}-1", 1, 2), n_threads=2)
    )
    board.add(f"{name}: the command", ours, "s")
    board.add(f"{name}: the command on two cores, wall time", waited, "s", at_most=300)
    agreement(board, name, [folder / f"{name}-{seed}" for seed in range(2)])
    theirs = python(release, "-m", "fusion_app", *arguments(f"{name}-old"), limit=COMMAND_LIMIT)[1]
    board.add(f"{name}: the release's command", theirs, "s")
    return ours / theirs


def main():
    board = Scoreboard(f"Linked ICA's defaults on real cohorts, beside {RELEASE}")
    if not (ROOT / "abide_fs_fc").is_dir():
        print(f"  The cohorts are not in {ROOT}; skipped")
        return
    cohorts = [
        each for each in (aomic, sudmex, abide) if each.__name__ in (sys.argv[1:] or N_SEEDS)
    ]
    with tempfile.TemporaryDirectory() as temporary:
        release = install_release(folder := Path(temporary))
        ratios = [measure(board, cohort, folder, release) for cohort in cohorts]
    most = 1 / 3 if len(cohorts) == len(N_SEEDS) else None
    board.add(
        "the command over the release's, geometric mean",
        np.exp(np.log(ratios).mean()),
        at_most=most,
    )
    board.finish()


if __name__ == "__main__":
    main()
