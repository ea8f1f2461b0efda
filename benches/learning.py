"""What `fit` and `fit --bayes` achieve, and how fast: python3 benches/learning.py [PART...]

It needs a release build, `pip install hmmlearn`, and the turbofan history and `lives.py` of ../shared.
"""

import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
BINARY = os.environ.get("WEARWATCH", ROOT / "target/release/wearwatch")
TURBOFAN = SHARED / "data/turbofan/history.csv"
RAILWAY = ROOT / "config/models/railway-track.toml"
COSTS = ("--preventive-cost", 25, "--failure-cost", 100)
STATES = 15
TEXTBOOK = ("--plain", "--states", STATES, "--covariance", "diagonal", "--restarts", 1)
SCRATCH = tempfile.TemporaryDirectory()
WORK = Path(SCRATCH.name)


class Ran(NamedTuple):
    lines: list[str]
    seconds: float
    megabytes: float

    @property
    def answer(self) -> Any:
        return json.loads("".join(self.lines))


def wearwatch(*args: object) -> Ran:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        child = subprocess.Popen(
            [BINARY, *map(str, args), "--json"], stdout=out, stderr=log
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        out.seek(0)
        log.seek(0)
        if status:
            sys.exit(log.read())
        return Ran(out.readlines(), seconds, usage.ru_maxrss / 1024)


def fit(history: Path, *args: object) -> Ran:
    return wearwatch("fit", history, "-o", WORK / f"{history.stem}.toml", *args)


def own_iteration() -> float:
    few, many = (
        fit(TURBOFAN, *COSTS, *TEXTBOOK, "--threads", 1, "--iterations", count)
        for count in (1, 60)
    )
    iterations: int = many.answer["chosen"]["iterations"] - 1
    return (many.seconds - few.seconds) / iterations


def peer_iteration(implementation: str) -> float:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import numpy as np
    from hmmlearn.hmm import GaussianHMM

    rows = [row for row in csv.reader(TURBOFAN.read_text().splitlines()[1:]) if row[2]]
    values = np.array([row[2:-1] for row in rows], dtype=float)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    counts = list(Counter(row[0] for row in rows).values())
    stage = np.concatenate([np.arange(count) * STATES // count for count in counts])
    model = GaussianHMM(
        STATES,
        "diag",
        n_iter=10,
        tol=-np.inf,
        init_params="",
        implementation=implementation,
    )
    moves = np.triu(np.full((STATES, STATES), 0.01)) + np.eye(STATES)
    model.transmat_ = moves / moves.sum(axis=1, keepdims=True)
    model.startprob_ = np.eye(STATES)[0]
    model.means_ = np.array(
        [values[stage == state].mean(axis=0) for state in range(STATES)]
    )
    model.covars_ = np.ones((STATES, values.shape[1]))
    started = time.perf_counter()
    model.fit(values, counts)
    return (time.perf_counter() - started) / int(model.monitor_.iter)


def em() -> None:
    """One Baum-Welch iteration on the turbofans, on one thread: the median of three."""
    own = statistics.median(own_iteration() for _ in range(3))
    print(f"wearwatch: {1000 * own:.1f} ms")
    for implementation in ("log", "scaling"):
        peer = statistics.median(peer_iteration(implementation) for _ in range(3))
        print(
            f"hmmlearn, {implementation}: {1000 * peer:.1f} ms, {peer / own:.1f} times as long"
        )


def scale() -> None:
    """The whole fit of the turbofans, and of ten copies of them."""
    header, *rows = TURBOFAN.read_text().splitlines()
    tenfold = WORK / "tenfold.csv"
    # A child's peak memory starts from this process's, so that is kept small.
    with tenfold.open("w") as file:
        print(header, file=file)
        file.writelines(f"{copy}{row}\n" for copy in range(10) for row in rows)
    for name, args in (("default", ()), ("textbook", (*TEXTBOOK, "--iterations", 20))):
        for history in (TURBOFAN, tenfold):
            ran = fit(history, *COSTS, *args)
            print(
                f"{name}, {history.stem}: {ran.seconds:.1f} s, {ran.megabytes:.0f} MB"
            )


def railway_history(seed: int) -> Path:
    history = WORK / f"railway-{seed}.csv"
    plan = ("--always", "do-nothing", "--explore", 0.3, "--runs", 62, "--length", 19)
    wearwatch("simulate", RAILWAY, *plan, "--seed", seed, "--history", history)
    return history


def true_value(name: str) -> float:
    """The railway model's number at a dotted name, whose positions count from 1."""
    node: Any = tomllib.loads(RAILWAY.read_text())
    for part in name.split("."):
        if isinstance(node, dict):
            node = node[part]
        elif isinstance(node, list) and part.isdigit():
            node = node[int(part) - 1]
        elif isinstance(node, list):
            node = next(item for item in node if item["name"] == part)
    return float(node)


def nuts() -> None:
    """Four chains of 1,000 and 1,000 on 62 series of 20 readings; then 12,000 samples solved."""
    history = railway_history(1)
    ran = fit(history, "--bayes", "--like", RAILWAY, "--samples", 4000)
    print(f"sampled in {ran.seconds:.1f} s; R-hat {ran.answer['r_hat']:.3f}")
    own, *samples = (WORK / f"{history.stem}.toml").read_text().split("\n[[samples]]")
    large = WORK / "large.toml"
    large.write_text("\n[[samples]]".join([own, *samples * 3]))
    for name, args in (("endless", ()), ("50 steps", ("--horizon", 50))):
        ran = wearwatch("solve", large, "-o", WORK / "large.json", *args)
        solving = ran.answer["seconds"]
        print(f"{name}: solved in {solving:.2f} s; {ran.seconds:.1f} s with the files")


def recovery() -> None:
    """How many true numbers lie within their 90% intervals, over five railway histories."""
    shares = []
    for seed in range(1, 6):
        found = fit(railway_history(seed), "--bayes", "--like", RAILWAY).answer
        held = [
            one["p5"] <= true_value(one["name"]) <= one["p95"]
            for one in found["parameters"]
        ]
        shares.append(statistics.fmean(held))
        print(
            f"{sum(held)} of {len(held)}; R-hat {found['r_hat']:.3f}; {found['divergences']} diverged"
        )
    print(f"covered: {statistics.fmean(shares):.1%}")


def few() -> None:
    """Cost over the ideal threshold's, from ten sets of six lives: the mean and the worst."""
    sys.dont_write_bytecode = True
    sys.path.append(str(SHARED / "tools"))
    import lives

    short = ("--bayes", "--chains", 2, "--warmup", 300, "--draws", 300, "--samples", 60)
    for scenario in map(int, os.environ.get("SCENARIOS", "12345")):
        test = lives.make(scenario, 1000, 99)
        (WORK / "test.csv").write_text(lives.to_csv(test))

        def costs(seed: int, scenario: int = scenario, test: Any = test) -> list[float]:
            history = WORK / f"six-{seed}.csv"
            history.write_text(lives.to_csv(lives.make(scenario, 6, seed)))
            model = history.with_suffix(".toml")

            def score() -> float:
                return float(
                    lives.score(
                        test, wearwatch("replay", model, WORK / "test.csv").lines
                    )
                )

            fit(history, *COSTS, "--threads", 1)
            default = score()
            fit(history, *COSTS, "--threads", 1, *short)
            robust = score()
            model.write_text(
                model.read_text().replace("reweigh = false", "reweigh = true")
            )
            return [default, robust, score()]

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            by_method = zip(*pool.map(costs, range(1, 11)), strict=True)
        names = ("default", "robust", "reweighed")
        figures = (
            f"{name} {statistics.fmean(ratios):.3f} (worst {max(ratios):.3f})"
            for name, ratios in zip(names, by_method, strict=True)
        )
        print(f"scenario {scenario}: {', '.join(figures)}", flush=True)


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part for part in (scale, em, nuts, recovery, few)
}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or PARTS:
        if chosen not in PARTS:
            sys.exit(f"the parts are {', '.join(PARTS)}")
        print(f"== {PARTS[chosen].__doc__}", flush=True)
        PARTS[chosen]()
