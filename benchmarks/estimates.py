"""The error estimate against the true error, over the test runs of every bundle trained so far."""

import numpy as np

from benchmarks.common import RESULTS, table
from romcore.io.bundle.file import load_bundle


def main() -> None:
    rows, everything = [], []
    for path in sorted(RESULTS.glob("*.rom")):
        card = load_bundle(path, verify=False).model.card
        if card["scored_on"] != "test":
            continue
        runs = [run for run in card["runs"] if run["estimate"]]
        ratios = np.array(
            [
                [e / run["errors"]["rom"][f]["mean"] for f, e in run["estimate"].items()]
                for run in runs
            ]
        )
        good = (np.abs(np.log(ratios)) <= np.log(2)).all(axis=1)
        everything += zip(good, (run["inside"] for run in runs), strict=True)
        rows.append(
            [path.stem, f"{good.sum()} of {len(good)}", f"{ratios.min():.2g}-{ratios.max():.2g}"]
        )
    for name, wanted in (("inside the range", True), ("outside it", False)):
        good = np.array([within for within, inside in everything if inside == wanted])
        rows.append([f"all {name}", f"{good.sum()} of {len(good)}", ""])
    table(["study", "runs with every field within a factor of 2", "estimate / error"], rows)


if __name__ == "__main__":
    main()
