"""select_subset on pools as people type and save them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataError, InputDataWarning

import botorch_spacefill as sf
from tests.tables.test_round_trip import parsed, through_a_file

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

RNG = np.random.default_rng(0)
POOL = pd.DataFrame(
    {
        "metal": RNG.choice(["Pd", "Ni", "cérium"], 48),
        "hours": RNG.uniform(1, 30, 48).round(1),
        "cost": RNG.lognormal(6, 1, 48).round(2),
    }
)
TEXT = POOL.to_csv(index=False, lineterminator="\n")
CHOSEN = sf.select_subset(POOL, 8, seed=0).tolist()


def saved(**changes):
    return through_a_file(POOL.assign(**changes))


def once(column, change, where=None):
    cells = POOL[column].astype(object)
    row = 0 if where is None else int(np.argmax(cells == where))
    cells[row] = change(cells[row])
    return saved(**{column: cells})


@pytest.mark.parametrize(
    "pool",
    [
        parsed(POOL.to_csv(index=False, decimal=",")),
        parsed(TEXT.replace("\n", ",\n")),
        saved(cost=POOL["cost"].map("{:,.2f}".format)),
        saved(cost=POOL["cost"].map("£{}".format)),
        once("metal", " {} ".format),
        once("metal", lambda text: unicodedata.normalize("NFD", text), "cérium"),
        POOL.astype(str),
    ],
)
def test_the_same_rows_are_chosen(pool):
    assert sf.select_subset(pool, 8, seed=0).tolist() == CHOSEN


def test_positions_count_empty_rows_and_titles():
    spaced = parsed(TEXT.replace("\nNi", "\n,,\nNi"))
    assert (
        spaced.iloc[sf.select_subset(spaced, 8, seed=0)].values.tolist()
        == POOL.values[CHOSEN].tolist()
    )
    rows = sf.select_subset(parsed("Stock list,,\n,,\n" + TEXT), 8, seed=0)
    assert (rows - 2).tolist() == CHOSEN


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (once("hours", "about {}".format), "'hours' of pool.*'about .*position 0.*bare number"),
        (saved(hours=POOL["hours"].map("{} h".format)), "'hours' of pool.* h'.*unit"),
        (parsed(POOL.to_csv(index=False, sep=";", decimal=",")), "by ';'.*Pass the path"),
    ],
)
def test_what_cannot_be_read_is_refused(pool, message):
    with pytest.raises(InputDataError, match=message):
        sf.select_subset(pool, 8)


DAYS = pd.date_range("2024-01-01", periods=48).strftime("%Y-%m-%d")


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (once("metal", str.upper, "Pd"), "'metal' of pool has 'PD'.*'Pd' elsewhere.*Spell"),
        (saved(T=["warm", *[40, 60] * 23, 80]), "'T' of pool has 'warm'.*among numbers"),
        (saved(day=np.repeat(DAYS[:4], 12)), "'day' of pool.*Dates"),
    ],
)
def test_a_doubt_is_a_warning(pool, message):
    with pytest.warns(InputDataWarning, match=message):
        assert len(sf.select_subset(pool, 8).unique()) == 8


@pytest.mark.parametrize("cells", [[f"lot {i}" for i in range(48)], DAYS])
def test_a_column_that_names_the_rows_is_left_out(cells):
    with pytest.warns(InputDataWarning, match="'lot' of pool.*only names the rows"):
        assert sf.select_subset(saved(lot=cells), 8, seed=0).tolist() == CHOSEN


def test_the_numbers_of_the_rows_are_left_out():
    with pytest.warns(InputDataWarning, match="'Unnamed: 0' of pool seems only to number"):
        assert sf.select_subset(parsed(POOL.to_csv()), 8, seed=0).tolist() == CHOSEN


def test_an_empty_row_does_not_turn_booleans_into_numbers():
    pool = POOL.assign(stirred=np.arange(48) % 4 == 0)
    spaced = parsed(pool.to_csv(index=False) + ",,,\n")
    assert (
        sf.select_subset(spaced, 8, seed=0).tolist() == sf.select_subset(pool, 8, seed=0).tolist()
    )


def test_a_word_in_capitals_is_the_same_label():
    with pytest.warns(InputDataWarning, match="'CÉRIUM'.*one category"):
        assert sf.select_subset(once("metal", str.upper, "cérium"), 8, seed=0).tolist() == CHOSEN


def test_formulas_that_differ_by_case_stay_apart():
    pool = POOL.assign(metal=["CO"] * 36 + ["Co"] * 12)
    assert pool["metal"][sf.select_subset(pool, 8).tolist()].value_counts().tolist() == [6, 2]


NUMBERED = POOL.assign(metal=["1", "2"] * 12 + ["1", "2", "4a"] * 8)
LONG = POOL.assign(hours=POOL["hours"] / 7)


@pytest.mark.parametrize(
    ("pool", "done"),
    [
        (POOL, POOL[:24].assign(metal=POOL["metal"].str.lower(), result=1.0)),
        (POOL, POOL[:24].assign(metal=" " + POOL["metal"])),
        (NUMBERED, through_a_file(NUMBERED[:24])),
        (LONG, LONG[:24].round(4)),
    ],
)
def test_finished_rows_are_not_chosen_again(pool, done):
    assert sorted(sf.select_subset(pool, 24, X_baseline=done).tolist()) == list(range(24, 48))


def test_a_label_that_the_pool_lacks_is_pointed_out():
    with pytest.warns(InputDataWarning, match="'metal' of X_baseline has 'Pdd'"):
        sf.select_subset(POOL, 2, X_baseline=POOL[:1].assign(metal="Pdd"))


def test_a_pool_with_labels_is_a_measure():
    measure = sf.DiscreteMeasure(POOL)
    pd.testing.assert_frame_equal(measure.to_table(measure.points), POOL)
    report = sf.design_report(POOL.iloc[CHOSEN], POOL)
    assert report.scores["energy distance"] < report.reference["energy distance"]
