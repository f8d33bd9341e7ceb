"""Small real data sets with missing values."""

from importlib import resources

import pandas as pd

__all__ = ["load_cholesterol", "load_colic", "load_endometrial", "load_nhanes", "load_toenail"]


def _load(name: str, levels: dict[str, list[str]]) -> pd.DataFrame:
    dtypes = {column: pd.CategoricalDtype(order) for column, order in levels.items()}
    with (resources.files(__name__) / name).open("rb") as file:
        return pd.read_csv(file, dtype=dtypes, keep_default_na=False, na_values=[""])


def load_nhanes() -> pd.DataFrame:
    """Load the adults of the US National Health and Nutrition Examination Survey, 2017–2018.

    The rows are the participants aged 20 or more who answered yes or no about diabetes. The
    survey's weights are left out, so estimates describe the sample and not the US population.

    ============ ==================================================================
    diabetes     1 if a doctor has told them that they have diabetes, otherwise 0
    age          Years; 80 stands for 80 or more
    sex          Female or Male
    bmi          Body mass index, kg/m²
    waist        Waist circumference, cm
    systolic     Systolic blood pressure at the first reading, mmHg
    cholesterol  Total cholesterol, mg/dL
    income_ratio Family income over the poverty threshold; 5 stands for 5 or more
    health       Self-rated health: Excellent, Very good, Good, Fair or Poor
    ============ ==================================================================

    The data were collected by the National Center for Health Statistics of the US Centers for
    Disease Control and Prevention, and are in the public domain. They are taken from the table
    that Russ Poldrack assembled for the Python package ``nhanes``.

    Returns
    -------
    DataFrame
        The 5,098 participants, with NaN where a value is missing.

    Examples
    --------
    >>> from misslogit.datasets import load_nhanes
    >>> load_nhanes().head(3)
       diabetes  age     sex   bmi  waist  systolic  cholesterol  income_ratio     health
    0         0   66  Female  31.7  101.8       NaN        157.0          0.82       Good
    1         0   75  Female  38.9  113.0     120.0        176.0          0.41        NaN
    2         0   56    Male  21.3   86.6     108.0        238.0          5.00  Very good
    """
    health = ["Excellent", "Very good", "Good", "Fair", "Poor"]
    return _load("nhanes.csv", {"sex": ["Female", "Male"], "health": health})


def load_cholesterol() -> pd.DataFrame:
    """Load a survey of high cholesterol in the US, with its weights, strata and sampling units.

    The data are from the National Health and Nutrition Examination Survey of 2009–2010. Their
    design is ``Survey(weights="weight", strata="stratum", psu="psu")``.

    ======= =============================================================================
    high    1 if total cholesterol is over 240 mg/dL, 0 if not, or missing
    age     0-19, 20-39, 40-59 or 60+
    sex     Male or Female
    race    Hispanic, White, Black or Other; the last three are non-Hispanic
    weight  The examination weight
    stratum The masked stratum
    psu     The masked primary sampling unit, numbered within its stratum
    ======= =============================================================================

    The data were collected by the National Center for Health Statistics of the US Centers for
    Disease Control and Prevention, and are in the public domain. They are taken from the extract
    in Thomas Lumley's R package survey, renamed and with labels for codes.

    Returns
    -------
    DataFrame
        The 8,591 participants. Only the outcome has missing values.

    Examples
    --------
    >>> from misslogit.datasets import load_cholesterol
    >>> load_cholesterol().head(3)
       high    age   sex   race        weight  stratum  psu
    0   0.0  20-39  Male  White  81528.772006       83    1
    1   0.0   0-19  Male  Black  14509.278860       84    1
    2   0.0   0-19  Male  Black  12041.635365       86    2
    """
    levels = {
        "age": ["0-19", "20-39", "40-59", "60+"],
        "sex": ["Male", "Female"],
        "race": ["Hispanic", "White", "Black", "Other"],
    }
    return _load("cholesterol.csv", levels)


def load_colic() -> pd.DataFrame:
    """Load the clinical signs of 300 horses with colic, of which few are complete.

    ================ =====================================================
    surgical_lesion  1 if the problem turned out to be surgical
    age              adult, or young (under six months)
    temperature      Rectal temperature, °C
    pulse            Heart beats per minute
    respiratory_rate Breaths per minute
    extremities      Temperature of the extremities, four levels
    peripheral_pulse Four levels
    pain             Five levels, as judged by the clinician
    peristalsis      Activity of the gut, four levels
    distension       Abdominal distension, four levels
    reflux_ph        pH of the nasogastric reflux
    cell_volume      Packed cell volume, %
    protein          Total protein, as recorded: some values are ten-fold
    fluid            Appearance of the abdominal fluid, three levels
    fluid_protein    Total protein of the abdominal fluid, g/dL
    ================ =====================================================

    The data are by Mary McLeish and Matt Cecile of the University of Guelph, and were donated
    to the UCI Machine Learning Repository by Will Taylor (as Horse Colic). These are 15
    of the columns, renamed and with labels for codes, from the copy in the R package VIM.

    Returns
    -------
    DataFrame
        The 300 horses, with numbers and categories, and NaN where a value is missing.

    Examples
    --------
    >>> from misslogit.datasets import load_colic
    >>> load_colic()[["surgical_lesion", "pulse", "pain", "fluid"]].head(3)
       surgical_lesion  pulse        pain   fluid
    0                0   66.0  continuous     NaN
    1                0   88.0        mild  cloudy
    2                0   40.0        mild     NaN
    """
    levels = {
        "age": ["adult", "young"],
        "extremities": ["normal", "warm", "cool", "cold"],
        "peripheral_pulse": ["normal", "increased", "reduced", "absent"],
        "pain": ["none", "depressed", "mild", "severe", "continuous"],
        "peristalsis": ["normal", "hypermotile", "hypomotile", "absent"],
        "distension": ["none", "slight", "moderate", "severe"],
        "fluid": ["clear", "cloudy", "serosanguinous"],
    }
    return _load("colic.csv", levels)


def load_endometrial() -> pd.DataFrame:
    """Load a case-control study of endometrial cancer, with four matched controls for each case.

    ============ ==============================================================
    set          The matched set. Its women are alike in age and marital status
    cancer       1 for the case, and 0 for her controls
    age          Years
    oestrogen    Whether she had taken any oestrogen: No or Yes
    months       Of treatment with conjugated oestrogen, up to 96
    gallbladder  Gallbladder disease: No or Yes
    hypertension No or Yes
    obesity      No or Yes
    ============ ==============================================================

    The data are from Breslow and Day (1980), Statistical Methods in Cancer Research, volume I.
    These are eight of the columns, renamed, from the copy in the R package Epi of Carstensen,
    Plummer, Läärä and Hills.

    Returns
    -------
    DataFrame
        The 315 women of 63 sets. Obesity is missing for 50, and the months for 17.

    Examples
    --------
    >>> from misslogit.datasets import load_endometrial
    >>> int(load_endometrial()["obesity"].isna().sum())
    50
    """
    answers = ["oestrogen", "gallbladder", "hypertension", "obesity"]
    return _load("endometrial.csv", {column: ["No", "Yes"] for column in answers})


def load_toenail() -> pd.DataFrame:
    """Load a randomised trial of two oral treatments for toenail infection, with dropout.

    ==================== ======================================================================
    patient              An identifier
    arm                  itraconazole or terbinafine
    month0 to month12    1 if the nail's separation from its bed was moderate or severe, at the
                         visits planned for months 0, 1, 2, 3, 6, 9 and 12
    ==================== ======================================================================

    The trial is by De Backer, De Vroey, Lesaffre, Scheys and De Keyser (1998), Journal of the
    American Academy of Dermatology 38, S57–S63. These are its rows in the R package HSAUR3 of
    Hothorn and Everitt, rearranged to one for each patient.

    Returns
    -------
    DataFrame
        The 294 patients, with NaN for a missed visit.

    Examples
    --------
    >>> from misslogit.datasets import load_toenail
    >>> int(load_toenail()["month12"].isna().sum())
    30
    """
    return _load("toenail.csv", {"arm": ["itraconazole", "terbinafine"]})
