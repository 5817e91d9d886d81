"""Accuracy, power and error rates of GroupICA on simulations with a known truth.

Name sections to run only those: ``python -m benchmarks.group_ica_validation null paper``.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy.stats import binom

from benchmarks.harness import Scoreboard
from fusion_app import GroupICA
from fusion_app.models.group_ica import SmallGroupsWarning
from fusion_app.simulate import group_ica as simulate
from fusion_app.stats.components import correlate_rows, match_components

LEVEL = 0.05
PAPER_POWER = {1: 0.34, 2: 0.77, 3: 0.96}
small_cohort = partial(simulate.cohort, n_volumes=30, shape=(20, 20))


def add_rate(board, name, p_values, *, at_least=0.0):
    """A rate of false rejections, against the 99.5th percentile of an exact test's."""
    limit = binom.ppf(0.995, len(p_values), LEVEL) / len(p_values)
    board.add(name, np.mean(np.array(p_values) <= LEVEL), at_least=at_least, at_most=limit)


def add_recovery(board, name, studies, structure, *, holds):
    """The mean |r| of the maps, and of each run's time courses, with the truth."""
    spatial, temporal = [], []
    for study in studies:
        model = GroupICA(3, structure).fit(study.runs, study.labels)
        matching = match_components(study.maps, model.maps_)
        spatial.append(matching.correlation)
        for true, found in zip(study.time_courses, model.time_courses_, strict=True):
            temporal.append(np.diag(correlate_rows(true.T, found.T[matching.estimate])))
    target = 0.99 if holds else None
    board.add(f"{name}: {structure}, spatial |r|", np.mean(np.abs(spatial)), at_least=target)
    board.add(f"{name}: {structure}, temporal |r|", np.mean(np.abs(temporal)))


def paper(board, n_runs=10):
    for case in range(4):
        studies = [simulate.single_group(case, random_state=seed) for seed in range(n_runs)]
        name = f"One group, case {case}"
        add_recovery(board, name, studies, "full", holds=True)
        add_recovery(board, name, studies, "tensor", holds=case < 2)
        if case:
            p = [GroupICA(3).test_tensor(study.runs).p_chi2["global"] for study in studies]
            board.add(f"{name}: power", np.mean(np.array(p) <= LEVEL), at_least=PAPER_POWER[case])
    slight = (simulate.single_group(1, jitter=0.02, random_state=seed) for seed in range(n_runs))
    p = [GroupICA(3).test_tensor(study.runs).p_chi2["global"] for study in slight]
    board.add("One group, case 1 with 2% jitter: power", np.mean(np.array(p) <= LEVEL))
    for case in (1, 2):
        studies = [simulate.two_groups(case, random_state=seed) for seed in range(n_runs)]
        add_recovery(board, f"Two groups, case {case}", studies, "group-tensor", holds=True)
        add_recovery(board, f"Two groups, case {case}", studies, "tensor", holds=case == 1)
    p = [GroupICA(3).test_groups(study.runs, study.labels).p_chi2["global"] for study in studies]
    board.add("Two groups, case 2: power of χ²", np.mean(np.array(p) <= LEVEL), at_least=0.97)


def tensor_null(board, n_runs=100):
    studies = (simulate.single_group(0, random_state=seed) for seed in range(n_runs))
    tables = [GroupICA(3).test_tensor(study.runs) for study in studies]
    add_rate(board, "One group, case 0: global", [t.p_chi2["global"] for t in tables])
    add_rate(board, "One group, case 0: ic001", [t.p_chi2["ic001"] for t in tables])
    add_rate(board, "One group, case 0: family-wise", [t.p_fwe.iloc[1:].min() for t in tables])
    ratios = [table.statistic["global"] / table.df["global"] for table in tables]
    board.add("One group, case 0: statistic / df", np.mean(ratios))


def null(board, n_runs=500):
    studies = (small_cohort((6, 6), random_state=seed) for seed in range(n_runs))
    tables = [GroupICA(3).test_groups(study.runs, study.labels) for study in studies]
    for name, p_values in {
        "global": [table.p_permutation["global"] for table in tables],
        "each component": [table.p_permutation.iloc[1:] for table in tables],
        "family-wise": [table.p_fwe.iloc[1:].min() for table in tables],
    }.items():
        rate = np.mean(np.array(p_values) <= LEVEL)
        board.add(f"10% jitter, permutation, {name}", rate, at_least=0.03, at_most=0.07)
    board.add("10% jitter, χ², global", np.mean([t.p_chi2["global"] <= LEVEL for t in tables]))


def chi_square(board, n_runs=100):
    for name, n_confounds, options in [
        ("White noise", 0, {}),
        ("AR(1), cleaned", 4, {"autocorrelation": 0.4}),
        ("Smooth, AR(1), cleaned", 4, {"autocorrelation": 0.4, "fwhm": 2.0}),
    ]:
        tensor, groups = [], []
        for seed in range(n_runs):
            study = small_cohort((4, 4), jitter=0, random_state=seed, **options)
            runs = simulate.clean(study.runs, n_confounds) if n_confounds else study.runs
            model = GroupICA(3).fit(runs)
            tensor.append(model.test_tensor(runs))
            groups.append(model.test_groups(runs, study.labels))
        for test, tables in [("tensor", tensor), ("groups", groups)]:
            add_rate(board, f"{name}, {test}: global", [t.p_chi2["global"] for t in tables])
            add_rate(board, f"{name}, {test}: ic001", [t.p_chi2["ic001"] for t in tables])
            ratios = [t.statistic["global"] / t.df["global"] for t in tables]
            board.add(f"{name}, {test}: statistic / df", np.mean(ratios))
        add_rate(board, f"{name}, tensor: family-wise", [t.p_fwe.iloc[1:].min() for t in tensor])


def hard_nulls(board, n_runs=100):
    others, family, found, together, apart, cleaned = [], [], [], [], [], []
    for seed in range(n_runs):
        study = small_cohort(difference=(1.0, 0, 0), random_state=seed)
        model = GroupICA(3, "group-tensor")
        table = model.test_groups(study.runs, study.labels).iloc[1:]
        table = table.iloc[match_components(study.maps, model.maps_).estimate]
        found.append(table.p_fwe.iloc[0])
        others.append(table.p_permutation.iloc[1])
        family.append(table.p_fwe.iloc[1:].min())

        study = small_cohort((5, 5), runs_each=2, random_state=seed)
        model, people = GroupICA(3).fit(study.runs), np.arange(20) // 2
        for p_values, participants in [(together, people), (apart, None)]:
            table = model.test_groups(study.runs, study.labels, participants=participants)
            p_values.append(table.p_permutation["global"])

        study = small_cohort((3, 4, 5), fwhm=2.0, autocorrelation=0.4, random_state=seed)
        table = GroupICA(3).test_groups(simulate.clean(study.runs, 4), study.labels)
        cleaned.append(table.p_permutation["global"])
    board.add("One component differs: found by p_fwe", np.mean(np.array(found) <= LEVEL))
    add_rate(board, "One component differs: another's p_permutation", others)
    add_rate(board, "One component differs: the others' p_fwe", family)
    add_rate(board, "Two runs each, moved together", together)
    board.add("Two runs each, participants not given", np.mean(np.array(apart) <= LEVEL))
    add_rate(board, "Three unequal groups; smooth, AR(1), cleaned", cleaned)


def main():
    sections = {
        section.__name__: section for section in (paper, tensor_null, null, chi_square, hard_nulls)
    }
    board = Scoreboard("Group ICA: recovery, and rates of rejection at 0.05")
    warnings.simplefilter("ignore", SmallGroupsWarning)
    for name in sys.argv[1:] or sections:
        sections[name](board)
    board.finish()


if __name__ == "__main__":
    main()
