"""The design informs the imputation."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, Survey, simulation
from misslogit.exceptions import DataError, OptionError
from tests.helpers import QUICK, blank, fit, warns


def schools(count=60, size=15, seed=0):
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    size, level, effect = rng.normal(size=(3, count))
    x = 2 * level[school] + rng.normal(size=len(school))
    y = rng.logistic(size=len(school)) < 1.5 * size[school] + 0.3 * x + 0.5 * effect[school]
    kind = np.array(["private", "public", "other"])[np.arange(count) % 3]
    return pd.DataFrame(
        {"y": y, "x": x, "size": size[school], "kind": kind[school], "school": school}
    )


def mice(formula, frame, **options):
    options = {"n_imputations": 6, "n_iter": 3, "groups": "school"} | options
    return MissLogit.from_formula(formula, frame, **options).fit(rng=0)


def test_a_cluster_level_variable_gets_one_value_from_all_its_rows():
    full = schools()
    unknown = full["school"] % 4 == 1
    hidden = full.assign(
        size=blank(full["size"], 5).mask(unknown), kind=full["kind"].mask(full["school"] % 5 == 0)
    )
    results = mice("y ~ x + size + kind", hidden)
    for done in results.imputations:
        assert (done.groupby(full["school"])[["size", "kind"]].nunique() == 1).all(axis=None)
        assert done["size"][~unknown].equals(full["size"][~unknown])
    mean = np.mean([done["size"] for done in results.imputations], axis=0)
    assert np.corrcoef(mean[unknown], full["size"][unknown])[0, 1] > 0.6
    assert (results.completed(hidden)[["size", "kind"]].notna()).all(axis=None)
    with pytest.raises(OptionError, match="is constant within clusters"):
        mice("y ~ x + size + kind", hidden, imputer="pmm")


def test_a_row_is_imputed_from_its_own_cluster():
    full = schools()
    hidden = full.assign(x=blank(full["x"], 3))

    def error(groups):
        results = mice("y ~ x", hidden, groups=groups)
        return np.mean([(done["x"] - full["x"])[::3] ** 2 for done in results.imputations])

    # A draw differs from the truth by twice the variance: of 1 within a cluster, or 5 in all.
    assert error("school") == pytest.approx(2, rel=0.25)
    assert error(None) > 7


def test_two_thousand_small_clusters():
    full = schools(2000, 3)
    hidden = full.assign(x=blank(full["x"], 4))
    results = mice("y ~ x + size", hidden, n_imputations=2, n_iter=2)
    assert results.params["x"] == pytest.approx(
        fit("cc", full, "y ~ x + size").params["x"], abs=0.03
    )
    assert 0 < results.predict({"x": None, "size": 0.0, "school": "new"}).item() < 1


def test_other_imputers_say_that_they_ignore_the_design():
    full = schools()
    with warns("design-ignored"):
        mice("y ~ x", full.assign(x=blank(full["x"], 3)), imputer="pmm")


@pytest.mark.parametrize(
    "options",
    [
        {"survey": Survey(weights="weight")},
        {"survey": Survey(weights="one", strata="stratum")},
        {"survey": Survey(weights="one", psu="unit")},
        {"auxiliary": ["proxy"]},
    ],
)
def test_what_stands_in_for_the_outcome_does_not_weaken_an_interaction(options):
    rng, n = np.random.default_rng(1), 2000
    x, z, noise = rng.normal(size=(3, n))
    y = (rng.logistic(size=n) < 0.5 * x + 0.5 * z + x * z).astype(int)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "one": 1.0, "stratum": y, "proxy": 3 * y + noise})
    data = data.assign(weight=(10 - 9 * y) * np.exp(0.3 * noise), unit=np.arange(n) % 50 * 2 + y)
    full = fit("mice", data, "y ~ x * z", **options)
    results = fit("mice", data.assign(x=blank(data["x"], 2)), "y ~ x * z", **options)
    assert results.params["x:z"] == pytest.approx(full.params["x:z"], abs=0.25)


@pytest.mark.parametrize(
    ("term", "options"),
    [("", {"groups": "c"}), ("", {"survey": Survey(weights="w", psu="c")}), (" + (1 | c)", {})],
)
def test_a_variable_that_whole_clusters_lack_is_not_weakened(term, options):
    rng, c = np.random.default_rng(0), np.arange(4000) // 10
    level, effect, lost = rng.normal(size=(3, 400))
    x = 0.9 * level[c] + 0.45 * rng.normal(size=len(c))
    full = pd.DataFrame({"x": x, "c": c, "w": 1.0, "t": x + rng.normal(size=len(c))})
    full["y"] = 1 * (rng.logistic(size=len(c)) < x + 0.7 * effect[c])
    gaps, formula = full.assign(x=full["x"].mask(lost[c] > 0.25)), f"y ~ x + t{term}"
    results = MissLogit.from_formula(formula, gaps, n_imputations=5, **options).fit(rng=0)
    errors = results.params - fit("cc", full, formula, **options).params
    assert (errors.abs() < 2 * results.bse).all()


def test_a_typo_does_not_hide_a_cluster_level_variable():
    full = schools()
    hidden = full.assign(size=full["size"].mask(full["school"] % 4 == 1))
    hidden.loc[0, "size"] += 0.01
    results = mice("y ~ x + size", hidden)
    assert (results.imputations[0]["size"].groupby(full["school"]).nunique() > 1).sum() == 1
    assert any("size in 1 row" in note for note in results.notes)


def test_a_value_on_one_row_of_each_cluster_holds_for_all():
    full = schools()
    results = mice("y ~ x + size", full.assign(size=full["size"].where(full.index % 15 == 0)))
    assert results.imputations[0]["size"].equals(full["size"])
    assert any("only once in each cluster" in note for note in results.notes)


def test_a_large_random_intercept_does_not_weaken_an_interaction():
    rng, c = np.random.default_rng(3), np.arange(10_000) // 20
    x, z = rng.normal(size=(2, len(c)))
    y = rng.logistic(size=len(c)) < x + x * z + 3 * rng.normal(size=500)[c]
    full, formula = pd.DataFrame({"y": y, "x": x, "z": z, "c": c}), "y ~ x * z + (1 | c)"
    results = fit("mice", full.assign(x=blank(full["x"], 2)), formula)
    assert results.params["x:z"] == pytest.approx(fit("cc", full, formula).params["x:z"], abs=0.1)


def visits(people=600, seed=0):
    """A value that wanders, and whose last level decides who drops out. The rows are shuffled."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(people, 4)).cumsum(axis=1)
    leaves = rng.logistic(size=x.shape) < x - 1
    gone = np.pad(leaves, ((0, 0), (1, 0)))[:, :-1].cumsum(axis=1) > 0
    person, visit = np.indices(x.shape).reshape(2, -1)
    full = pd.DataFrame({"id": person, "visit": visit, "x": x.ravel(), "gone": gone.ravel()})
    full["y"] = 1 * (rng.logistic(size=len(full)) < 0.5 * full["x"])
    full = full.sample(frac=1, random_state=0, ignore_index=True)
    return full, full.assign(x=full["x"].mask(full["gone"]))


def test_time_gives_the_order_of_visits_where_no_guess_could():
    full, data = visits()

    def wandering(**options):
        """The mean square of the change in three steps, in those who left at once. It is 3."""
        results = mice("y ~ x", data, groups="id", **options)
        assert not any("guessed" in note for note in results.notes)
        left = full.query("visit == 1 and gone")["id"]
        wide = (
            full.assign(x=done["x"]).pivot(index="id", columns="visit", values="x")
            for done in results.imputations
        )
        return np.mean([(x[3] - x[0])[left] ** 2 for x in wide])

    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["visit"], "D")
    named = pd.Categorical.from_codes(data["visit"], ["one", "two", "three", "four"], ordered=True)
    assert wandering(time="visit") == wandering(time=dates) == wandering(time=named)
    assert wandering(time="visit") == pytest.approx(3, abs=0.6)
    assert wandering() < 2.3


@pytest.mark.parametrize("missed", [0, 0.25])
def test_a_guess_at_the_order_is_noted(missed):
    data = visits()[1]
    data["x"] = data["x"].mask(np.random.default_rng(0).random(len(data)) < missed)
    results = mice("y ~ x + visit", data, groups="id")
    assert any("increasing visit for x" in note and "time=" in note for note in results.notes)


def test_what_time_refuses():
    data = visits(40)[1]
    with pytest.raises(OptionError, match="needs to know who each person is"):
        MissLogit.from_formula("y ~ x", data, time="visit")
    with pytest.raises(OptionError, match="whose rows are not visits"):
        MissLogit.from_formula("y ~ x + strata(id)", data, time="visit")
    for visit, cause in (
        (blank(data["visit"]), "is missing in"),
        ("first", "order is not known"),
        (data["id"], "never varies"),
    ):
        with pytest.raises(DataError, match=f"time='visit' .*{cause}"):
            MissLogit.from_formula("y ~ x", data.assign(visit=visit), groups="id", time="visit")


@pytest.mark.filterwarnings("ignore:.*This imputer ignores the weights")
@pytest.mark.parametrize("method", sorted({*QUICK} - {"mice"}))
def test_other_methods_say_that_time_changes_nothing(method):
    data = visits(100)[1]
    results = fit(method, data, "y ~ x", groups="id", time="visit")
    assert any("time= changes nothing" in note for note in results.notes)


@pytest.mark.filterwarnings("ignore:There are only")
def test_a_few_clusters_without_a_variable_are_no_violation_of_positivity():
    world = simulation.RandomWorld(2018, clusters=23, cluster_size=19)
    data = world.sample(rng=2018).data
    results = fit("mice", data, world.formula, groups="cluster", auxiliary=world.auxiliary)
    assert not any("hardly ever observed" in note for note in results.notes)
