"""Three analyses of diabetes in NHANES, and a prediction for an incomplete row."""

from misslogit import MissLogit
from misslogit.datasets import load_nhanes

formula = "diabetes ~ age + sex + bmi + cholesterol + health"
for method in ("cc", "pbp", "mice"):
    results = MissLogit.from_formula(formula, load_nhanes(), method=method).fit(rng=0)
    print(results.summary(), end="\n\n")

patient = {"age": 62, "sex": "Female", "bmi": 31.5, "cholesterol": None, "health": None}
print(patient, results.get_prediction(patient), sep="\n")
