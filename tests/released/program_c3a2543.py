"""A user's program, written against release c3a2543. Lines are added, and never changed.

``python -m tests.released.program_c3a2543`` printed ``c3a2543.txt`` with that release.
"""

import copy
import pickle
import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import statsmodels.api as sm

import misslogit
from misslogit import MissLogit, diagnostics, simulation
from misslogit.datasets import load_colic, load_nhanes
from misslogit.sklearn import MissLogitClassifier

FORMULA = "diabetes ~ age + sex + bmi + cholesterol"
PATIENT = {"age": 62, "sex": "Female", "bmi": 31.5, "cholesterol": None}


def fits(data):
    arrays = data["diabetes"], sm.add_constant(data[["age", "bmi"]])
    for method in ("cc", "mean", "mice", "saem", "em", "MICE.RF.3.Y.IMP", "Mean.IMP.M"):
        model = MissLogit.from_formula(FORMULA, data, method=method, link="logit", na_values=-9)
        res = model.fit(rng=0, n_jobs=1, progress=False)
        assert res.model is model
        assert (model.formula, model.endog_names, model.penalty) == (FORMULA, "diabetes", None)
        assert isinstance(res, misslogit.results.CoefficientResults)
        assert "age" in res.summary(0.1, exponentiate=True).as_latex()
        assert res.summary_frame().index.tolist() == model.exog_names
        yield f"{method} age", res.params["age"], res.bse["age"], res.conf_int().loc["age", 1]
        yield f"{method} rows", res.nobs, res.df_model, res.df_resid, len(res.patterns)
        yield f"{method} tests", res.t_test("age = 0").tvalue[0], res.wald_test("age = 0").statistic
        yield f"{method} terms", res.wald_test_terms().table.loc["age", "statistic"]
        yield f"{method} margins", res.get_margeff("overall", "dydx").margeff["age"]
        if method != "cc":
            yield f"{method} patient", res.get_prediction(PATIENT).summary_frame().iloc[0, 0]
    for model in (
        misslogit.CompleteCaseLogit(*arrays, penalty="firth"),
        misslogit.MeanImputeLogit(*arrays, fill="median", indicators=True),
        misslogit.MICELogit(*arrays, n_imputations=4, n_iter=2, imputer={"bmi": "norm"}),
        misslogit.SAEMLogit(*arrays, burn_in=20, step_exponent=0.7, n_draws=4),
        misslogit.EMLogit(*arrays, link="probit", auxiliary=[]),
    ):
        yield type(model).__name__, model.fit(rng=0).params["age"]


def own_results(data):
    def fit(method, formula=FORMULA, **options):
        return MissLogit.from_formula(formula, data, method, **options).fit(rng=0)

    cc, em, pbp = fit("cc"), fit("em"), fit("pbp", min_size=100)
    yield "likelihoods", cc.llf, cc.llnull, cc.aic, cc.bic, cc.prsquared
    robust = cc.model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(len(data)) // 5})
    yield "clusters", robust.bse["age"], cc.model.fit(cov_type="HC0").bse["age"]
    yield "fills", fit("mean").fill_values["bmi"]
    yield "covariates", em.covariate_model.mean["bmi"], em.pattern_params.loc["complete", "age"]
    yield "joint tests", em.compare_lr_test(fit("em", "diabetes ~ bmi"))[0]
    yield "stepwise", em.stepwise("aic", keep=["sex"]).params["age"]
    yield "pbp", pbp.params.loc["complete", "age"], pbp.pattern_results["complete"].nobs
    yield "fallback", pbp.fallback.params["age"], pbp.homogeneity_test().df
    shrunk, stack = fit("pbp", shrink_to="em"), fit("stack", candidates=["mean", "em"])
    yield "shrunk", shrunk.base.params["age"], shrunk.predict(PATIENT).iloc[0]
    yield "stack", stack.weights.sum(), stack.candidates["em"].model.fit().params["age"]
    mice = fit("mice", n_imputations=5, n_iter=4, auxiliary=["waist"], delta={"cholesterol": 1.0})
    parts = [MissLogit.from_formula(FORMULA, d, "cc").fit() for d in mice.imputations]
    pooled = misslogit.pool([p.params for p in parts], [p.cov_params() for p in parts], 1000)
    yield "pooled", pooled.params["age"], pooled.bse["age"], mice.traces["chain"].nunique()
    yield "D3", mice.compare_lr_test(fit("mice", "diabetes ~ bmi", n_imputations=2)).df
    with tempfile.TemporaryDirectory() as folder:
        mice.save(Path(folder) / "fit.zip")
        copies = misslogit.load(Path(folder) / "fit.zip"), pickle.loads(pickle.dumps(mice))
    yield "copies", *(each.params["age"] for each in (*copies, copy.deepcopy(mice)))
    tipping = diagnostics.tipping_point(mice, "bmi", [-1, 0], term="age")
    yield "tipping", tipping.table["coef"].iloc[0], len(diagnostics.rhat(mice))
    diagnostics.plot_tipping_point(tipping)
    diagnostics.plot_traces(mice.traces, names="bmi")
    diagnostics.plot_imputed(diagnostics.imputed_table(mice, bins=5), names="bmi")
    diagnostics.plot_pattern_coefficients(pbp.summary_frame(), terms="age")
    diagnostics.plot_comparison(diagnostics.compare({"cc": cc, "em": em}, exponentiate=True))
    evaluation, y, p = diagnostics.evaluate(em), data["diabetes"], em.predict()
    diagnostics.plot_evaluation(evaluation)
    diagnostics.plot_reliability(diagnostics.reliability_curve(y, p, n_resamples=20, rng=0))
    yield "scores", evaluation.overall["auc"], diagnostics.brier_decomposition(y, p).score
    yield "calibration", diagnostics.hosmer_lemeshow(y, p).statistic
    yield "line", diagnostics.calibration_line(y, p).iloc[-1, 0]


def tools(data):
    diagnostics.plot_patterns(diagnostics.pattern_table(data))
    diagnostics.plot_variables(diagnostics.variable_table(data))
    yield "missing", diagnostics.missingness_summary(load_colic())["patterns"].iloc[0]
    yield "little", diagnostics.little_test(data[["age", "bmi", "cholesterol"]]).statistic
    validation = diagnostics.cross_validate(FORMULA, data, ["mean", "pbp"], n_splits=3, rng=0)
    diagnostics.plot_cross_validation(validation)
    yield "validation", *validation.table["auc"]
    x = data[["age", "bmi"]]
    yield "sklearn", MissLogitClassifier("em").fit(x, data["diabetes"]).predict_proba(x)[0, 1]
    yield "ampute", simulation.ampute(data, ["age"], share=0.3, rng=0)["age"].isna().mean()
    scenario = simulation.Scenario(simulation.SCENARIOS[0])
    study = simulation.run_study(scenario, [500], ["em"], replicates=2, test_size=500, rng=0)
    simulation.plot_learning_curves(study)
    yield "study", simulation.summarize_study(study)["replicates"].iloc[0], len(study.columns)
    theory = simulation.pattern_theory([1, 1], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
    yield "theory", np.ravel(theory.logistic_probability([[1.0]]))[0]


def run():
    matplotlib.use("Agg")
    with warnings.catch_warnings(action="ignore"):
        for part in (fits, own_results, tools):
            for name, *values in part(load_nhanes()):
                yield name, [float(value) for value in values]


if __name__ == "__main__":
    for name, values in run():
        print(f"{name}:", *(f"{value:.6g}" for value in values))
