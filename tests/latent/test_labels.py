"""Labels that look alike, and ids that lost digits, wherever a column labels groups."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import inlavb
from inlavb import InlavbError, InlavbWarning, families
from inlavb._labels import warn_of_near_labels, warn_of_rounded_ids

TWINS = [
    ("Liège", unicodedata.normalize("NFD", "Liège")),
    ("Le Mans", "Le\u00a0Mans"),
    ("Le Mans", "Le  Mans\t"),
    ("Metz", "Me\u200btz"),
    ("Metz", "\ufeffMetz"),
    ("Metz", "METZ"),
    ("Metz", b"Metz"),
    ("L'Aigle", "L’Aigle"),
    ("12", "１２"),
    (7, "7"),
    (7.0, "7"),
    (2.5, "2.5"),
    ("01001", "1001"),
    (pd.Timestamp("2020-03-01"), "2020-03-01"),
]
TERMS = ["(1 | g)", "(1 + x | g)", "(1 | g:k)", "f(k, replicate=g)", "f(k, group=g)", "f(g, model='besag', graph=ring)"]
LONG = 2**60


def rows(labels, dtype=None):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"g": pd.Series(list(labels) * 12, dtype=dtype)})
    data = data.assign(k=data.index // len(labels) % 3, x=generator.normal(size=len(data)))
    level, slope = generator.normal(0, 2, (2, len(labels)))[:, data.index % len(labels)]
    return data.assign(y=level + slope * data.x + generator.normal(size=len(data)))


def fitted(term, data):
    labels = data.g.unique().tolist()
    ring = {label: [labels[place - 1], labels[(place + 1) % len(labels)]] for place, label in enumerate(labels)}  # noqa: F841
    return inlavb.fit(f"y ~ {term}", data, method="laplace")


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("pair", TWINS, ids=ascii)
def test_twins_are_reported(pair, dtype):
    with pytest.warns(InlavbWarning, match="'g' has labels that differ only"):
        warn_of_near_labels(pd.Series([*pair, "other"], name="g", dtype=object).astype(dtype))


@pytest.mark.parametrize(
    "labels",
    [["E1 1", "E11"], ["1.1", "1.10"], ["Hòa", "Hóa"], ["A+", "A-"], [2.0**53 - 1, 2.0**53 - 2], [LONG, LONG + 1]],
    ids=ascii,
)
def test_different_labels_are_not(labels):
    warn_of_near_labels(pd.Series(labels))
    assert not warn_of_rounded_ids(pd.Series(labels))


def test_the_message_shows_what_cannot_be_seen():
    with pytest.warns(InlavbWarning, match=r"'Li\\xe8ge' and 'Lie\\u0300ge'"):
        fitted("(1 | g)", rows([*TWINS[0], "Metz"]))


@pytest.mark.parametrize("labels", [[0.3, 0.1 + 0.2], ["3.10101E+17", "12"], [1e17, "none"]])
def test_other_marks_of_rounding(labels):
    with pytest.warns(InlavbWarning, match="'g'"):
        assert warn_of_rounded_ids(pd.Series(labels, name="g"))


@pytest.mark.filterwarnings("ignore:The covariance")
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(("start", "dtype"), [(LONG, "float64"), (2**25, "float32")])
def test_ids_too_long_for_their_floats(term, start, dtype):
    with pytest.warns(InlavbWarning, match=f"'g' has labels held as floats .{dtype}"):
        fitted(term, rows(start + 1024 * np.arange(4), dtype))


def test_strata_too_long_for_their_floats():
    data = rows(LONG + 1024 * np.arange(3), float).assign(time=lambda data: np.exp(data.x), event=1)
    with pytest.warns(InlavbWarning, match="'g' has labels held as floats"):
        inlavb.fit("Surv(time, event) ~ x", data, families.CoxPH(intervals=2, strata="g"), method="laplace")


def test_long_ids_as_floats_in_new_rows():
    data = rows(LONG + np.arange(4))
    fit = fitted("(1 | g)", data)
    assert len(fit.random["g"]) == 4
    with pytest.warns(InlavbWarning, match="'g' has labels held as floats"):
        fit.predict(data.astype({"g": float}))


def test_twins_in_new_rows():
    fit = fitted("(1 | g)", rows(["Liège", "Metz", "Le Mans"]))
    for _, twin in TWINS[:6]:
        with pytest.warns(InlavbWarning, match="'g'.*differs from the fitted label"):
            fit.predict(pd.DataFrame({"g": [twin]}))
    with pytest.warns(InlavbWarning, match="'g' has labels that differ only"):
        fit.predict(pd.DataFrame({"g": ["Nice", "Nice "]}))


def test_an_area_in_another_normal_form():
    fit = fitted(TERMS[-1], rows(["Liège", "Metz", "Le Mans"]))
    with pytest.raises(InlavbError, match=r"'Lie\\u0300ge' differs from the node 'Li\\xe8ge'"):
        fit.predict(pd.DataFrame({"g": [TWINS[0][1]]}))
