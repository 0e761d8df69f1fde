"""An ordinal response's declared class that no row has is left out, with a warning."""

import numpy as np
import pandas as pd
import pytest

import inlavb

NAMES = ["none", "slight", "some", "strong"]


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    x = generator.normal(size=80)
    score = x + generator.logistic(size=80)
    return pd.DataFrame({"x": x, "score": score, "code": np.digitize(score, [-1, 0, 1])})


def graded(data):
    return data.assign(grade=pd.Categorical.from_codes(data.code, NAMES, ordered=True))


@pytest.mark.parametrize("absent", [0, 2, 3])
def test_the_class_is_named_and_the_fit_is_that_of_the_others(data, absent, tmp_path):
    rows = graded(data[data.code != absent])
    with pytest.warns(inlavb.InlavbWarning, match=f"'grade' has no row of the class '{NAMES[absent]}'"):
        fit = inlavb.fit("grade ~ x", rows, "ordinal")
    clean = inlavb.fit("grade ~ x", rows.assign(grade=rows.grade.cat.remove_unused_categories()), "ordinal")
    pd.testing.assert_frame_equal(fit.hyper, clean.hyper)
    fit.save(tmp_path / "fit.inlavb")
    classes = inlavb.load(tmp_path / "fit.inlavb").predict(rows.head(1), "probability").index.get_level_values("class")
    assert classes.tolist() == [name for name in NAMES if name != NAMES[absent]]


def test_a_class_made_in_the_formula_counts(data):
    with pytest.warns(inlavb.InlavbWarning, match=r"no row of the class \(50, 99\]"):
        assert len(inlavb.fit("pd.cut(score, [-50, -1, 1, 50, 99]) ~ x", data, "ordinal").hyper) == 2


def test_a_class_with_no_weight_is_named_before_the_fit_begins(data):
    with pytest.raises(inlavb.InlavbWarning, match="'grade' has the class 'slight' only in rows with no weight"):
        inlavb.fit("grade ~ x", graded(data), "ordinal", weights=1.0 * (data.code != 1), method="laplace")


def test_full_classes_and_spaced_numbers_draw_no_warning(data):
    named = inlavb.fit("grade ~ x", graded(data), "ordinal")
    pd.testing.assert_frame_equal(inlavb.fit("I(10 * code) ~ x", data, "ordinal").hyper, named.hyper)
