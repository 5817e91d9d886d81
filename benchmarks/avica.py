"""AVICA's accuracy on the paper's simulation, and its speed on a large one.

The rows that compare with the `multiviewica` package appear only when it can be imported.
"""

import argparse
import importlib
import warnings
from functools import partial

import numpy as np

from benchmarks.harness import Scoreboard, in_fresh_process, timed
from fusion_app.compute.arrays import Array
from fusion_app.models.avica import AVICA
from fusion_app.simulate.avica import simulate_views
from fusion_app.stats.components import match_components

PEERS = ("multiviewica", "groupica", "permica")


def peer_imports() -> bool:
    try:
        importlib.import_module("multiviewica")
    except ImportError as error:
        print(f"  The comparisons with multiviewica are skipped: {error}.")
        return False
    return True


def peer_sources(name: str, views: list[Array]) -> Array:
    function = getattr(importlib.import_module("multiviewica"), name)
    centred = np.array([(view - view.mean(axis=0)).T for view in views])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(function(centred, random_state=0)[2].T)


def one_simulation(level: int, seed: int, peers: tuple[str, ...]) -> dict[str, float]:
    truth = simulate_views(mean_log_noise=level, random_state=seed)
    model, seconds = timed(partial(AVICA().fit, truth.views))
    order = match_components(truth.sources.T, model.sources_.T).estimate
    return {
        "adaptive": truth.source_error(model.sources_),
        "fixed": truth.source_error(AVICA(noise="fixed").fit(truth.views).sources_),
        "true": truth.source_error(truth.best_average()),
        "noise": float(np.median(np.abs(model.noise_std_[:, order] / truth.noise_std - 1))),
        "seconds": seconds,
        **{name: truth.source_error(peer_sources(name, truth.views)) for name in peers},
    }


def accuracy(board: Scoreboard, n_seeds: int, peers: tuple[str, ...]) -> None:
    for level in range(-2, 3):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The views agree no more than chance")
            runs = [one_simulation(level, seed, peers) for seed in range(n_seeds)]
        median = {key: float(np.median([run[key] for run in runs])) for key in runs[0]}
        error, label, targeted = median["adaptive"], f"log σ {level:+d}:", level in (-1, 0)
        board.add(f"{label} median source error", error)
        for name, other, target in [
            ("fixed noise", "fixed", 0.85),
            ("the true unmixing and weights", "true", 1.1),
        ]:
            bound = target if targeted else None
            board.add(f"{label} ratio to {name}", error / median[other], at_most=bound)
        for name in peers:
            board.add(f"{label} ratio to {name}", error / median[name], at_most=1)
        bound = 0.1 if level <= 0 else None
        board.add(f"{label} relative error of the noise levels", median["noise"], at_most=bound)
        slowest = max(run["seconds"] for run in runs)
        board.add(f"{label} slowest fit", slowest, "s", at_most=1 if targeted else None)


def large_fit(use_peer: bool) -> tuple[float, float]:
    """The source error and the seconds, for 20 views, 20 sources and 50,000 samples."""
    truth = simulate_views(20, 20, 50_000)
    if use_peer:
        sources, seconds = timed(lambda: peer_sources("multiviewica", truth.views))
    else:
        sources, seconds = timed(lambda: AVICA().fit(truth.views).sources_)
    return truth.source_error(sources), seconds


def speed(board: Scoreboard, with_peer: bool) -> None:
    (error, seconds), memory = in_fresh_process(large_fit, False)
    board.add("20 views, 20 sources, 50,000 samples: time", seconds, "s")
    board.add("  peak memory, with the data", memory, "MiB")
    board.add("  source error", error)
    if with_peer:
        (peer_error, peer_seconds), peer_memory = in_fresh_process(large_fit, True)
        board.add("  multiviewica's peak memory", peer_memory, "MiB")
        board.add("  speed over multiviewica's", peer_seconds / seconds, "×", at_least=5)
        board.add("  ratio of the error to multiviewica's", error / peer_error, at_most=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["accuracy", "speed"])
    parser.add_argument("--seeds", type=int, default=20, help="simulations at each noise level")
    arguments = parser.parse_args()
    board = Scoreboard("AVICA")
    with_peer = peer_imports()
    if arguments.only != "speed":
        accuracy(board, arguments.seeds, PEERS if with_peer else ())
    if arguments.only != "accuracy":
        speed(board, with_peer)
    board.finish()


if __name__ == "__main__":
    main()
