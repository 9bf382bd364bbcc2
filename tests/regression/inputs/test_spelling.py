"""Columns as people type them: stray text among numbers, and variants of a label."""

import io

import numpy as np
import pandas as pd
import pytest

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.inputs.features import Encoding

AGES = list(range(18, 78))
VARIANTS = [
    ("city", "CITY"),
    ("city", "City "),
    ("SW1A 1AA", "SW1A1AA"),
    ("new york", "new\u00a0york"),
    ("city", "\ufeffcity\0"),
    ("Stra\u00dfe", "STRASSE"),
    ("Li\u00e8ge", "Lie\u0300ge"),
    ("A1", "\uff21\uff11"),
    (("store 2", "sku 19"), ("Store 2", "sku 19")),
]
TOTALS = np.random.default_rng(0).poisson(1, 600)


def one(values):
    return pd.DataFrame({"c": values})


def learn(values):
    return Encoding.learn(one(values), {})


@pytest.mark.parametrize("stray", ["unknown", "?", "", " ", "-", "4O", "80+", "#N/A"])
@pytest.mark.parametrize("cell", [int, float, str, "{},5".format, " {}".format])
def test_stray_text_among_numbers_is_named(cell, stray):
    with pytest.warns(ReliabilityWarning, match="'c' of X holds numbers") as caught:
        encoding = learn([*map(cell, AGES), stray, None])
    assert f"the text {stray!r}, so" in str(caught[0].message)
    assert "pd.to_numeric" in str(caught[0].message)
    assert len(encoding.names) == 62


@pytest.mark.parametrize("form", ["{}.5", "{},5", "{},000", "${}", "{} %", "{} 000"])
def test_numbers_written_as_text_are_named(form):
    with pytest.warns(ReliabilityWarning, match="numbers written as text.*18"):
        learn([form.format(age) for age in AGES])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y %H:%M"])
def test_dates_written_as_text_are_named(form):
    with pytest.warns(ReliabilityWarning, match="dates written as text.*time_column"):
        learn(pd.date_range("2024", periods=30).strftime(form))


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical([*map(str, AGES), "unknown"]),
        [str(code) for code in range(75001, 75060)],
        [*(f"{code:02}" for code in range(1, 96)), "2A", "2B"],
        ["2", "3", "4", "5+"],
        [*(f"model {k}" for k in range(40)), *map(str, range(205, 220))],
        [f"{age}-{age + 1}" for age in AGES],
        ["Liege", "Li\u00e8ge", "nan", "None", None],
    ],
)
def test_true_categories_are_quiet(values):
    assert len(learn(values).names) == len(values)


def test_a_stray_cell_in_a_prediction_is_named():
    with pytest.raises(ValueError, match="cells such as 'unknown'"):
        learn(AGES).transform(one(["30", "unknown"]))


@pytest.mark.parametrize(("usual", "variant"), [*VARIANTS, (1, "1")])
def test_variants_among_the_levels_are_named(usual, variant):
    for values in [usual, variant], pd.Series([usual, variant]).astype("category"):
        with pytest.warns(ReliabilityWarning, match="'c' of X has 1 set") as caught:
            assert len(learn(values).names) == 2
        message = str(caught[0].message)
        assert repr(variant) in message or ascii(variant) in message


@pytest.mark.parametrize(("usual", "variant"), VARIANTS)
def test_a_level_unknown_only_by_its_spelling_is_named(usual, variant):
    with pytest.warns(ReliabilityWarning, match="'c' of X has 1 label.* only in case"):
        found = learn([usual]).transform(one([usual, variant]))
    assert found.tolist() == [[1], [0]]


def test_forms_that_look_alike_are_shown_with_escapes():
    with pytest.warns(ReliabilityWarning, match=r"Li\\xe8ge', 'Lie\\u0300ge"):
        learn(["Li\u00e8ge", "Lie\u0300ge"])


def test_a_file_as_it_was_typed():
    areas = np.resize(["city", "City ", "CITY", "town"], 600)
    rows = [f"{age},{area}" for age, area in zip(AGES * 10, areas, strict=True)]
    book = pd.read_csv(io.StringIO("\n".join(["age,area", "unknown,town", *rows[1:]])))
    with pytest.warns(ReliabilityWarning) as caught:
        DecompoundingRegressor().fit(book, TOTALS)
    age, area = (str(warning.message) for warning in caught)
    assert "'age'" in age and "'unknown'" in age
    assert "'area'" in area and "'City ', 'CITY', 'city'" in area


def test_variants_of_an_entity():
    items = np.repeat([f"part {k}" for k in range(50)], 12)
    model = DecompoundingRegressor().fit(None, TOTALS, entity=items)
    with pytest.warns(ReliabilityWarning, match="'Part 7 ' for 'part 7'"):
        model.predict(None, entity=["Part 7 ", "part 99"])
    with pytest.warns(ReliabilityWarning, match="entity has 1 set.*'PART 0', 'part 0'"):
        model.fit(None, TOTALS, entity=["PART 0", *items[1:]])
