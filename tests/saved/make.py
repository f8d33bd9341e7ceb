"""Write a small saved result of each method, with what it must still give when loaded.

Run it once for each new format version, from the project's root: python -m tests.saved.make
Files of a released version are never written again.
"""

import json
from pathlib import Path

import numpy as np

from misslogit import MissLogit, Shift, Survey
from misslogit.storage.version import FORMAT_VERSION
from tests.helpers import blank, make_frame, predict, quietly

# Format versions, and the commits that released them.
RELEASED = {1: "c3a2543", 2: "cec1d80", 3: "cff8e2b"}
FORMULA = "y ~ a + b + bs(c, df=3) + g"
FOREST = {"method": "mice", "imputer": "rf", "n_imputations": 2, "n_iter": 1}
BRIEF = {"n_imputations": 2, "n_iter": 2}
REPLICATES = [f"w{k}" for k in range(20)]
CASES = {
    "cc": {"method": "cc", "link": "probit"},
    "mean": {"method": "mean", "indicators": True},
    "mice": {"method": "mice", "n_imputations": 2, "n_iter": 2, "imputer": {"b": "norm"}},
    "compatible": {
        "n_imputations": 2,
        "n_iter": 2,
        "derived": {"d": "a * b"},
        "delta": {"g": {"low": 1}},
    },
    "forest": FOREST,
    "saem": {"method": "saem"},
    "em": {"method": "em"},
    "pbp": {"method": "pbp", "min_size": 40},
    "shrunk": {"method": "pbp", "shrink_to": "mean", "penalty": 30.0},
    "stack": {"method": "stack", "candidates": ["mean", FOREST], "penalty": 1.0},
    "centres": {"formula": f"{FORMULA} + (1 | site)", "method": "cc"},
    "censored": {"censored": {"a": (None, 0.5)}, **BRIEF},
    "trial": {"impute_outcome": True, "delta": [Shift("y", 1, where="c > 3")], **BRIEF},
    "replicates": {
        "method": "cc",
        "survey": Survey(weights="c", replicates=REPLICATES, method="jk1"),
    },
}
DRAWING = ("compatible", "mice", "forest", "stack", "censored", "trial")  # to predict


@quietly()
def main():
    folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
    if FORMAT_VERSION in RELEASED:
        raise SystemExit(f"Version {FORMAT_VERSION} is released. Raise FORMAT_VERSION first.")
    folder.mkdir(exist_ok=True)
    frame, rows = make_frame(100).round(2), make_frame(8, seed=1, missing=0.4).round(2)
    frame["site"], rows["site"] = np.arange(100) // 5, np.arange(8) * 3
    frame[REPLICATES] = (
        np.outer(frame["c"], np.ones(20)) * (frame[["site"]].to_numpy() != np.arange(20)) / 0.95
    )
    expected = {"rows": rows.replace(np.nan, None).to_dict("list")}
    for name, options in CASES.items():
        data = frame if name == "em" else frame.assign(g=blank(frame["g"], 12))
        data = data.assign(y=blank(data["y"])) if name == "trial" else data
        results = MissLogit.from_formula(data=data, **{"formula": FORMULA} | options).fit(rng=0)
        results.save(folder / f"{name}.zip")
        results.predictor().save(folder / f"{name}.predictor")
        expected[name] = {
            "predictor": predict(results.predictor(), rows).replace(np.nan, None).tolist(),
            "predictions": predict(results, rows).replace(np.nan, None).tolist(),
            "estimates": results.summary_frame().iloc[:, :2].to_numpy().tolist(),
            "notes": results.notes,
        }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
