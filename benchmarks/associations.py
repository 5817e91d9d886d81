"""Error rates of the association tests on null data, and their speed on a large cohort."""

from typing import Any

import numpy as np

from benchmarks.harness import Scoreboard, timed
from fusion_app.compute.arrays import Array
from fusion_app.stats.associations import association_tests
from fusion_app.stats.confounds import remove_confounds
from fusion_app.stats.variables import Variable

N_RUNS = 1000
N_PERMUTATIONS = 199
N_COMPONENTS = 10
FAMILY_SIZES = np.tile([1, 2, 2, 3, 4], 10)
N_PARTICIPANTS = int(FAMILY_SIZES.sum())
N_SITES = 6


def groups(name: str, codes: Array) -> Variable:
    return Variable(name, codes.astype(float), tuple(map(str, range(int(codes.max()) + 1))))


def null_study(structure: str, rng: np.random.Generator) -> tuple[Array, list[Variable], Any, Any]:
    """Skewed courses and four variables that are related only through age, site or family."""
    age = rng.normal(size=N_PARTICIPANTS)
    units = np.arange(N_PARTICIPANTS) % N_SITES
    if structure == "families":
        units = np.repeat(np.arange(len(FAMILY_SIZES)), FAMILY_SIZES)

    def draw(count: int) -> Array:
        shared = rng.normal(size=(units.max() + 1, count))[units] * (structure != "none")
        return np.asarray(rng.exponential(size=(N_PARTICIPANTS, count)) + age[:, None] + shared)

    score, other, two, three = draw(4).T
    other += score
    for values, share in ((score, 0.1), (other, 0.25)):
        values[rng.random(N_PARTICIPANTS) < share] = np.nan
    variables = [
        Variable("score", score),
        Variable("related score", other),
        groups("two levels", two > np.quantile(two, 0.7)),
        groups("three levels", np.digitize(three, np.quantile(three, [0.3, 0.7]))),
    ]
    return draw(N_COMPONENTS), variables, Variable("age", age), groups(structure, units)


def error_rates(structure: str, key: str | None, n_runs: int = N_RUNS) -> tuple[float, float]:
    """The per cent of runs with any p_fwe ≤ 0.05, and of tests with p ≤ 0.05."""
    family_wise, single = [], []
    for run in range(n_runs):
        rng = np.random.default_rng(run)
        courses, variables, age, units = null_study(structure, rng)
        arguments: dict[str, Any] = {key: units} if key else {}
        if key == "removed":
            remove_confounds(courses, [units])
            arguments = {key: [units]}
        table = association_tests(
            courses, variables, [age], n_permutations=N_PERMUTATIONS, random_state=rng, **arguments
        )
        family_wise.append(table["p_fwe"].min() <= 0.05)
        single.append((table["p"] <= 0.05).mean())
    return 100 * float(np.mean(family_wise)), 100 * float(np.mean(single))


def large_cohort_seconds() -> float:
    rng = np.random.default_rng(0)
    courses, values = rng.normal(size=(3000, 50)), rng.normal(size=(7, 3000))
    values[2:][rng.random((5, 3000)) < 0.05] = np.nan
    columns = [Variable(str(index), own) for index, own in enumerate(values)]
    sites = groups("site", rng.integers(20, size=3000))
    return timed(lambda: association_tests(courses, columns[2:], columns[:2], blocks=sites))[1]


def main() -> None:
    board = Scoreboard(f"Associations: {N_RUNS} null runs each, with a confound and missing values")
    for title, structure, key in (
        ("Unrelated people", "none", None),
        ("Sites as blocks", "sites", "blocks"),
        ("Sites removed first", "sites", "removed"),
        ("Families", "families", "families"),
    ):
        family_wise, single = error_rates(structure, key)
        board.add(f"{title}: family-wise error", family_wise, "%", at_least=3, at_most=7)
        board.add(f"{title}: tests with p ≤ 0.05", single, "%", at_least=4, at_most=6)
    for structure in ("sites", "families"):
        ignored = error_rates(structure, None, N_RUNS // 5)[0]
        board.add(f"With the {structure} undeclared: family-wise error", ignored, "%")
    board.add("3,000 people, 50 components, 5 variables, 20 sites", large_cohort_seconds(), "s")
    board.finish()


if __name__ == "__main__":
    main()
