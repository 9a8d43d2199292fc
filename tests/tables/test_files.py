"""A path serves wherever a table does, and a run sheet reads back exactly."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from hypothesis import given
from hypothesis import strategies as st

import botorch_spacefill as sf
from tests.tables.test_round_trip import HEADER, POINTS, ROWS, SCREEN, SPREADSHEET_FORMS
from tests.tables.test_typed_pools import CHOSEN, POOL, TEXT

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

KINETICS = sf.UniformMeasure({"T": (20, 80), "time": (10, 60)})
RUNS = "T,time,yield\n25,50,29.2\n40,30,35.5\n55,20,41.0\n35,45,30.1\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="runs.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        *SPREADSHEET_FORMS,
        (HEADER + ROWS).replace(",", ";"),
        (HEADER + ROWS).replace(",", "\t"),
        (HEADER + ROWS).replace(",", ", ").replace("\n", "\r"),
        "sep=;\nT;loading µg;solvent\n40;0,25;MeOH\n80;7,5;Éther\n60;1,234;THF\n",
        "Plate 7\n\nOperator,KM\n" + HEADER + ROWS + "\n \n",
        HEADER + ROWS.replace("\n", ",\n"),
        HEADER + ROWS.replace("\n", ",\n", 1),
    ],
)
def test_a_file_as_people_save_it(saved, text):
    assert torch.equal(SCREEN.from_table(saved(text)), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RUNS.replace("35.5", "35,5"), r"4 cells at row 3 .* 3 in its header.*decimal comma"),
        ("T,time,y,note\n25,50,29.2,\n40,30,35,5,\n", r"5 cells at row 3.*ambiguous"),
        (RUNS.replace("\n", "\n°C,min,%\n", 1), r"row 2, but '°C', 'min'.*units. Delete"),
        ("run,T,time\n1,25,50\n2,35,20\nMean,30,35\n", r"'Mean' at row 4.*Delete"),
        (RUNS.replace("\n40,", "\n\n#N/A,"), r"'T'.*missing.*row 4"),
        ("T,time,T\n25,50,30\n", "repeated or ambiguous"),
        ("", "runs.csv is empty"),
    ],
)
def test_what_is_ambiguous_is_named_with_its_row(saved, text, message):
    with pytest.raises(InputDataError, match=message):
        KINETICS.from_table(saved(text))


def test_a_file_that_cannot_be_opened_says_why(saved):
    with pytest.raises(InputDataError, match='"CSV UTF-8"'):
        SCREEN.from_table(saved(HEADER + ROWS, encoding="cp1252"))
    with pytest.raises(InputDataError, match="nor an Excel workbook"):
        SCREEN.from_table(saved(HEADER + ROWS, "runs.xlsx"))
    with pytest.raises(FileNotFoundError, match=r"no file 'nowhere\.csv'"):
        SCREEN.from_table("nowhere.csv")


def test_the_sheet_with_the_names_is_read(tmp_path):
    path, runs = tmp_path / "book.xlsx", pd.DataFrame({"T": [25], "time": [50]})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Plate 7"]}).to_excel(book, sheet_name="Cover")
        runs.to_excel(book, sheet_name="Plan")
    assert KINETICS.from_table(path).tolist() == [[25, 50]]
    with pd.ExcelWriter(path, mode="a") as book:
        (runs + 1).to_excel(book, sheet_name="As run")
    with pytest.raises(InputDataError, match=r"which sheet .* 'Plan', 'As run'"):
        KINETICS.from_table(path)


def test_a_first_run_is_not_taken_for_names(saved):
    path = saved("0.1,0.2\n0.3,0.4\n0.5,0.6\n")
    for call in (sf.UniformMeasure([[0, 0], [1, 1]]).from_table, sf.DiscreteMeasure):
        with pytest.raises(InputDataError, match=r"first row .* holds numbers"):
            call(path)


@pytest.mark.parametrize(
    "text",
    [
        RUNS.replace("\n", ",\n").replace("yield,", "yield"),
        RUNS.replace(".", ","),
        RUNS.replace("25,", "25.5,").replace("\n", ",,\n").replace("yield,,", "yield"),
        "T,time,yield\n25,50,29.2,\n30,40,31.5,\n35,30,33.5,\n",  # Its index is a range.
    ],
)
def test_columns_that_pandas_has_shifted_are_refused(saved, text):
    with pytest.raises(InputDataError, match=r"shifted.*trailing comma.*Pass the path"):
        KINETICS.from_table(pd.read_csv(saved(text)))


def test_a_sorted_or_filtered_table_is_not_taken_for_a_shifted_one():
    space = sf.UniformMeasure({"a": (0, 100), "b": (0, 100)})
    table = space.to_table(space.sample(30, seed=0)).assign(result=1.5)
    for part in (table.sort_values("a"), table[5:], pd.concat([table, table])):
        assert np.array_equal(space.from_table(part), part[["a", "b"]])


STIRRING = sf.UniformMeasure({"rpm": (500, 3000), "x": (0, 1)})


def test_a_point_between_thousands(saved):
    path = saved("rpm;x\n1.438;0,5\n604;0,25\n")
    assert STIRRING.from_table(path).tolist() == [[1438, 0.5], [604, 0.25]]
    with pytest.raises(InputDataError, match=r"'rpm' of table has 1.438 at position 0.*thousands"):
        STIRRING.from_table(pd.read_csv(path, sep=";", decimal=","))
    with pytest.raises(InputDataError, match=r"'1.438' at row 2.*1.438 or 1438"):
        sf.UniformMeasure({"rpm": (0, 3000), "x": (0, 1)}).from_table(path)


@pytest.mark.parametrize("value", [1e9, 60, -700, 6000])
def test_a_value_well_outside_its_range_is_named(saved, value):
    path = saved(f"rpm,x,y\n604,0.25,1\n{value},0.5,2\n450,0.75,4\n")
    calls = [
        STIRRING.from_table,
        lambda table: sf.fit_surrogate(table, "y", STIRRING),
        lambda table: sf.draw_design(STIRRING, 1, X_baseline=table, effort=0.05),
    ]
    for call in calls:
        with pytest.warns(InputDataWarning, match=r"'rpm' .* at row 3, far outside .* 500 to 3000"):
            call(path)


def test_a_control_run_on_a_log_scale(saved):
    path = saved("solvent,T,loading µg,y\nTHF,40,1,5\nMeOH,60,0,1\nTHF,80,2,7\n")
    cause = r"log scale.*'loading µg' has 0 at row 3.*optional_dims"
    with pytest.warns(InputDataWarning, match="row 3"), pytest.raises(InputDataError, match=cause):
        sf.fit_surrogate(path, "y", SCREEN)


@pytest.mark.parametrize("cells", [(True, False), (1, 0), ("TRUE", "false")])
@pytest.mark.parametrize("read", [str, pd.read_excel])
def test_booleans_beside_an_empty_row(tmp_path, cells, read):
    rows = [["dry", "x"], [cells[0], 0.5], [], [cells[1], 0.25]]
    space = sf.DesignSpace({"dry": [True, False], "x": (0, 1)})
    found = space.from_table(read(workbook(tmp_path / "runs.xlsx", rows)))
    assert space.to_table(found)["dry"].tolist() == [True, False]


@pytest.mark.parametrize("gap", ["", ",\n"])
@pytest.mark.parametrize("read", [str, pd.read_csv, lambda path: pd.read_csv(path).dropna()])
def test_codes_that_may_count_from_one_are_refused(saved, gap, read):
    space = sf.DesignSpace({"c": ["A", "B", "C"], "x": (0, 1)})
    with pytest.raises(InputDataError, match=r"'c'.*'A', 'B', 'C', or count from 1. Write"):
        space.from_table(read(saved(f"c,x\n1,0.5\n{gap}2,0.25\n")))


AWKWARD = ["=A", "+ve", "-20C", "@home", "NA", "None", "#N/A", "007", "1e5", "1/2", "3-4", "SEPT2"]
AWKWARD += ["TRUE", "'=A", "'quoted", " padded", "a,b;c", 'say "hi"', "two\nlines", "1,4-dioxane"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_every_label_stays_text_and_reads_back(tmp_path, suffix):
    space = sf.DesignSpace({"=c": [*AWKWARD, None], "on": [True, False], "x": (0, 1)})
    X = space.sample(len(AWKWARD) + 1, seed=0)
    X[:, 0] = torch.arange(len(X))
    table = space.to_table(X, path := tmp_path / f"plate{suffix}")
    assert table["=c"].tolist() == [*AWKWARD, None]
    assert torch.equal(space.from_table(path), X)
    if suffix == ".xlsx":
        cells = openpyxl.load_workbook(path).active["A"][:-1]
        assert [(c.value, c.data_type) for c in cells] == [(t, "s") for t in ["=c", *AWKWARD]]
    else:
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells = [row[0] for row in csv.reader(file)]
        plain = {"NA", "None", "a,b;c", 'say "hi"', "two\nlines", "1,4-dioxane"}
        assert cells[:-1] == [t if t in plain else "'" + t for t in ["=c", *AWKWARD]]


TEXTS = st.text("aE1.0 ,;'\"=-+/#NA\té", min_size=1, max_size=5).filter(str.strip)


@given(st.lists(TEXTS, min_size=2, max_size=5, unique=True), st.sampled_from([".csv", ".xlsx"]))
def test_any_labels_read_back(tmp_path_factory, labels, suffix):
    space = sf.DesignSpace({"c": labels, "x": (-1e3, 1e3), "k": range(3)})
    X = space.sample(len(labels), seed=0)
    X[:, 0] = torch.arange(len(X))
    space.to_table(X, path := tmp_path_factory.mktemp("sheet") / f"plate{suffix}")
    assert torch.equal(space.from_table(path), X)


def test_an_error_cell_or_a_blank_is_no_label(tmp_path):
    space = sf.DesignSpace({"c": ["=A", "None"], "x": (0, 1)})
    for cell in ("#N/A", "=A", None):  # This "=A" is a formula.
        path = workbook(tmp_path / "runs.xlsx", [["c", "x"], [cell, 0.5]])
        for table in (path, pd.read_excel(path)):
            with pytest.raises(InputDataError, match="Column 'c'"):
                space.from_table(table)


def test_results_are_never_overwritten(saved):
    path = saved(RUNS)
    with pytest.raises(FileExistsError, match="perhaps results"):
        KINETICS.to_table([[30, 40]], path)
    assert path.read_text() == RUNS
    for point in ([30, 40], [50, 20]):
        KINETICS.to_table([point], plan := path.with_name("plan.csv"))
    assert KINETICS.from_table(plan).tolist() == [[50, 20]]


def test_labels_that_a_file_cannot_tell_apart_are_refused(tmp_path):
    with pytest.raises(InputDataError, match="could not be told from"):
        sf.DesignSpace({"c": [1, "1"]}).to_table([[0]], tmp_path / "plate.csv")


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        POOL.to_csv(index=False, sep=";", decimal=","),
        TEXT.replace("\nNi", "\n\nNi"),
        "Stock list,,\nExported,2024-01-31,\n" + TEXT,
    ],
)
def test_a_pool_from_a_path(saved, text):
    above = text[: text.index("metal")].count("\n")
    assert (sf.select_subset(saved(text), 8, seed=0) - above).tolist() == CHOSEN


def test_a_path_serves_wherever_a_table_does(saved):
    runs, pool = saved(RUNS), saved(TEXT, "pool.csv")
    done, bounds = saved(POOL[:4].to_csv(index=False), "done.csv"), saved("a,b\n0,1\n2,3", "b.csv")
    kernel = sf.SquaredExponentialKernel()
    calls = [
        lambda read: sf.draw_design(KINETICS, 3, X_baseline=read(runs), seed=0, effort=0.05),
        lambda read: sf.draw_design(read(bounds), 3, seed=0, effort=0.05),
        lambda read: sf.select_subset(read(pool), 3, X_baseline=read(done), seed=0),
        lambda read: sf.squared_mmd(read(runs), kernel, KINETICS),
        lambda read: sf.packing_radius(read(runs)),
        lambda read: sf.DiscreteMeasure(read(pool)).points,
        lambda read: torch.tensor([*sf.design_report(read(done), read(pool)).scores.values()]),
    ]
    for call in calls:
        assert torch.equal(call(str), call(pd.read_csv))
