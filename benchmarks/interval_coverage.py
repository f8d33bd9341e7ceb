"""How often 95% intervals cover the true coefficients, over 1,000 samples of 1,000 rows."""

import numpy as np
import pandas as pd
from common import arguments, ignore_repairs, report
from joblib import Parallel, delayed
from scipy import special

from misslogit import MissLogit

LINEAR = {"Intercept": -0.3, "x1": 0.8, "x2": -0.6, "x3": 0.5}
METHODS = {
    "MCAR": ["cc", "mean", "mice", "em", "saem"],
    "MAR on y": ["cc", "mean", "mice", "em", "saem"],
    "binary covariate": ["mice", "saem"],
    "interaction": ["mice", "saem"],
}


def sample(setting: str, rng: np.random.Generator, n: int = 1000) -> tuple[pd.DataFrame, pd.Series]:
    """Three covariates with correlation 0.5, each of the incomplete ones about 30% missing."""
    x = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n)
    truth = pd.Series(LINEAR)
    if setting == "binary covariate":
        x[:, 2] = rng.random(n) < 0.4
        x[:, :2] += 0.8 * x[:, 2:]
    eta = truth.iloc[0] + x @ truth.iloc[1:]
    if setting == "interaction":
        truth["x1:x2"] = 0.6
        eta += 0.6 * x[:, 0] * x[:, 1]
    y = (rng.random(n) < special.expit(eta)).astype(int)
    chance = np.full((n, 3), 0.3)
    if setting == "MAR on y":
        chance[:, 0] = 0.0
        chance[:, 1:] = special.expit(-1.7 + 1.2 * y + 0.8 * x[:, 0] * y)[:, None]
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"]).mask(rng.random((n, 3)) < chance)
    if setting == "binary covariate":
        frame["x3"] = frame["x3"].astype("boolean")
        truth = truth.rename({"x3": "x3[T.True]"})
    return frame.assign(y=y), truth


def replicate(setting: str, method: str, seed: int) -> pd.DataFrame:
    ignore_repairs()
    rng = np.random.default_rng([list(METHODS).index(setting), seed])
    frame, truth = sample(setting, rng)
    formula = "y ~ x1 * x2 + x3" if setting == "interaction" else "y ~ x1 + x2 + x3"
    table = MissLogit.from_formula(formula, frame, method).fit(rng=rng).summary_frame()
    truth = truth[table.index]
    covered = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
    return pd.DataFrame(
        {"covered": covered, "error": table["coef"] - truth, "se": table["std err"]}
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--methods", nargs="+", help="only these methods")
    options = parser.parse_args()
    rows = {}
    for setting, methods in METHODS.items():
        for method in (m for m in methods if m in (options.methods or methods)):
            seeds = range(20 if options.quick else 1000)
            fits = Parallel(options.jobs)(delayed(replicate)(setting, method, s) for s in seeds)
            terms = pd.concat(fits).groupby(level=0)
            covered, ratio = terms["covered"].mean(), terms["se"].mean() / terms["error"].std()
            rows[setting, method] = {
                "lowest coverage": f"{covered.min():.1%}",
                "highest coverage": f"{covered.max():.1%}",
                "mean se / true sd": f"{ratio.min():.2f} to {ratio.max():.2f}",
                "largest bias": f"{terms['error'].mean().abs().max():.3f}",
            }
            print(setting, method, rows[setting, method], flush=True)
    report(pd.DataFrame(rows).T.rename_axis(["setting", "method"]), "coverage", options.save)


if __name__ == "__main__":
    main()
