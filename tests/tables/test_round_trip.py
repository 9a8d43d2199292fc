"""A design survives a run sheet, and a space by names is the same space by positions."""

import io
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

SCREEN = sf.DesignSpace(
    {"solvent": ["THF", "MeOH", "Éther"], "T": [40, 60, 80], "loading µg": (0.1, 10)},
    log_dims=["loading µg"],
)
POINTS = torch.tensor([[1, 40, 0.25], [2, 80, 7.5], [0, 60, 1.234]], dtype=torch.float64)
ROWS = "MeOH,40,0.25\nÉther,80,7.5\nTHF,60,1.234\n"
HEADER = "solvent,T,loading µg\n"


def parsed(text):
    return pd.read_csv(io.StringIO(text))


def through_a_file(table):
    return parsed(table.to_csv(index=False))


LABELS = [
    ["THF", "MeOH", "DMF"],
    ["CO", "Co", "co"],
    ["1", "2", "4a"],
    ["01", "2.50"],
    [True, False],
    ["True", "maybe"],
    [None, "batch", "layer"],
    ["NA", "K"],
    [None, 0.5, 2],
    ["a,b", 'say "hi"', "$x$", " padded"],
]
COLUMNS = st.one_of(
    st.tuples(st.floats(-5, 0), st.floats(1, 1e6)),
    st.sampled_from([range(1, 5), [0.1, 1 / 3, 2.5], {8, 16}, [-1, 0, 10**7], *LABELS]),
)
NAMES = st.sampled_from(["T", "t", "pH", "dose (µg)", "1", "a,b", "$k$", "x2", "NA", "été"])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.dictionaries(NAMES, COLUMNS, max_size=4), st.data())
def test_a_named_design_is_the_positional_one_and_survives_a_file(columns, data):
    columns = {**columns, "rate": (1e-3, 1.0)}
    names, bounds, levels, codes = list(columns), [], {}, {}
    for j, value in enumerate(columns.values()):
        if any(value is labels for labels in LABELS):
            value = codes[j] = range(len(value))
        elif not isinstance(value, tuple):
            levels[j] = sorted(value)
        bounds.append([min(value), max(value)])
    barred = {j: own[-1] for j, own in [*levels.items(), *codes.items()][:2]}
    barred = [barred] if barred and data.draw(st.booleans()) else []
    by_name = [
        {names[j]: columns[names[j]][v] if j in codes else v for j, v in entry.items()}
        for entry in barred
    ]
    named = sf.DesignSpace(columns, log_dims=["rate"], forbidden=by_name)
    positional = sf.DesignSpace(
        np.transpose(bounds), discrete_dims=levels, cat_dims=codes, log_dims=[-1], forbidden=barred
    )
    X = sf.draw_design(named, 6, seed=1, effort=0.05)
    assert torch.equal(X, sf.draw_design(positional, 6, seed=1, effort=0.05))

    table = named.to_table(X)
    assert tuple(table.columns) == named.names == tuple(names)
    assert torch.equal(named.from_table(table), X)
    back = through_a_file(table[data.draw(st.permutations(names))].assign(result=1.5))
    found = pickle.loads(pickle.dumps(named)).from_table(back)
    assert_close(found, X, rtol=1e-12, atol=0)  # pandas's parser loses the last digits.
    assert torch.equal(found[:, [*levels, *codes]], X[:, [*levels, *codes]])
    assert named.contains(back).all()


def test_a_run_sheet_has_labels_and_integers():
    space = sf.DesignSpace({"s": ["a", None], "on": [True, False], "k": range(3), "x": (0, 9)})
    table = space.to_table([[1, 0, 2, 3], [0, 1, 0, 4.5]])
    assert table.to_csv(index=False).splitlines() == ["s,on,k,x", ",True,2,3.0", "a,False,0,4.5"]
    with pytest.raises(InputDataError, match=r"Column 's' has the value 2.*'a', None"):
        space.to_table([[2, 0, 0, 0]])


def test_float32_levels_print_as_they_were_typed():
    space = sf.DesignSpace(torch.tensor([[0.1], [0.3]]), discrete_dims={0: [0.1, 0.2, 0.3]})
    X = sf.draw_design(space, 3, seed=0).sort(0).values
    assert space.to_table(X).to_csv(index=False).split() == ["x1", "0.1", "0.2", "0.3"]
    assert_close(space.from_table(through_a_file(space.to_table(X))), X, rtol=0, atol=0)


SPREADSHEET_FORMS = [
    HEADER + ROWS,
    "yield,loading µg,T,solvent\n1,0.25,40,MeOH\n,7.5,80,Éther\n3,1.234,60,THF\n",
    HEADER + ",,\n" + ROWS.replace("\nT", "\n,,\nT") + ",,\n",
    (HEADER + ROWS).replace("\n", ",,\n"),
    " SOLVENT ,t,Loading\u00a0\u03bcg\n" + ROWS,
    HEADER + ROWS.replace("MeOH", " meoh ").replace("Éther", "ÉTHER"),
    unicodedata.normalize("NFD", HEADER + ROWS),
    HEADER + 'MeOH,"40,0","0,25"\nÉther,80,"7,5"\nTHF,60,"1,234"\n',
    HEADER + ROWS.replace("40", "\uff14\uff10"),
    "Plate 7,,\n,,\n" + HEADER + ROWS,
    "\ufeff" + HEADER + ROWS,
]


@pytest.mark.parametrize("text", SPREADSHEET_FORMS)
def test_what_a_spreadsheet_does_to_a_sheet(text):
    assert_close(SCREEN.from_table(parsed(text)), POINTS, rtol=1e-15, atol=0)


class ArrowLike:
    """Has the attributes of a pyarrow `Table`, whose `columns` are its data."""

    def __init__(self, table):
        self.column_names, self.columns = list(table), [table[n].to_numpy() for n in table]

    def __getitem__(self, name):
        return self.columns[self.column_names.index(name)]


@pytest.mark.parametrize(
    "form",
    [
        ArrowLike,
        lambda table: table.to_dict("list"),
        lambda table: table.to_dict("records"),
        lambda table: table.to_records(index=False),
        lambda table: table.astype(str),
        lambda table: table.astype("category"),
        lambda table: table.convert_dtypes(),
        lambda table: table[list(SCREEN.names)].to_numpy().tolist(),
        lambda table: pd.DataFrame(POINTS.numpy(), columns=SCREEN.names),
    ],
)
def test_other_forms_of_table(form):
    assert torch.equal(SCREEN.from_table(form(SCREEN.to_table(POINTS).iloc[:, ::-1])), POINTS)


def test_one_row():
    row = SCREEN.to_table(POINTS).iloc[1]
    assert torch.equal(SCREEN.from_table(row), POINTS[1:2])
    assert torch.equal(SCREEN.from_table(dict(row)), POINTS[1:2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "DMSO,40,1", r"'solvent' of table has 'DMSO' at position 0.*'THF'.*Correct"),
        (HEADER + ROWS + ",40,1", r"'solvent' of table has 1 missing.*position 3.*fill"),
        (HEADER + ROWS + "THF,about 60,1", r"'T' of table.*'about 60' at position 3.*bare number"),
        (HEADER + "THF,40,5%", r"'loading µg' of table.*'5%'.*unit"),
        (HEADER + "3,40,1", r"'solvent' of table has 3.*none of its labels"),
        ("solvent,temp,loading µg\n" + ROWS, r"lacks columns \['T'\].*'temp'"),
        ("solvent,t ,t,loading µg\nTHF,40,60,1", r"ambiguous columns \['t ', 't'\]"),
        ("solvent,T,T,loading µg\nTHF,40,60,1", r"'T' and 'T.1'"),
        ("solvent;T;loading µg\nTHF;40;1,05\nTHF;60;1,5", r"by ';'.*Pass the path"),
        ((HEADER + ROWS).replace(",", "\t"), r"one column.*Pass the path"),
    ],
)
def test_an_error_names_the_column_the_cell_and_the_remedy(text, message):
    with pytest.raises(InputDataError, match=message):
        SCREEN.from_table(parsed(text))


@pytest.mark.parametrize(
    ("labels", "cells", "expected"),
    [
        (["CO", "Co"], ["Co", "CO", " Co"], [1, 0, 1]),
        (["CO", "Co"], ["co"], "ambiguous"),
        (["2", "1", "4a"], [1, 2], [1, 0]),
        (["1", "01"], [1], "ambiguous"),
        (["1.5", "x"], ["1,5"], [0]),
        (["false", "true"], [True], [1]),
        ([True, False], ["FALSE", "true"], [1, 0]),
        ([False, True], [1, 0], [1, 0]),
        ([True, False], [1, 0], [0, 1]),
        ([True, False], [1.0, 0.0], "ambiguous"),  # These may be a tensor's codes.
        (["None", "Pd"], [np.nan, "pd"], [0, 1]),
        (["None", "NA"], [np.nan], "ambiguous"),
    ],
)
def test_labels(labels, cells, expected):
    space, table = sf.DesignSpace({"c": labels, "x": (0, 1)}), pd.DataFrame({"c": cells, "x": 0.5})
    if isinstance(expected, str):
        with pytest.raises(InputDataError, match=f"Column 'c'.*{expected}"):
            space.from_table(table)
    else:
        assert space.from_table(table)[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("upper", "cells", "expected"),
    [
        (5000, ["1,234", "0,5"], [1.234, 0.5]),
        (5000, ["1,234", "2,184.42"], [1234, 2184.42]),
        (5000, ["1.234", "2.184,42"], [1234, 2184.42]),
        (5000, ["1 234,5", "\u22120,5", "1,5e-3", "$3"], [1234.5, -0.5, 0.0015, 3]),
        (5000, ["1.234", "2"], [1.234, 2]),
        (10, ["1,234"], [1.234]),
        (5000, ["1,234"], None),
        (5000, ["1,234", "7.5"], None),
        (5000, ["1.234", "7,5"], None),
    ],
)
def test_decimal_marks(upper, cells, expected):
    box = sf.UniformMeasure({"x": (-1, upper)})
    if expected is None:
        with pytest.raises(
            InputDataError, match=r"'x' of table has '1.234'.*1.234 or 1234.*decimal"
        ):
            box.from_table({"x": cells})
    else:
        assert box.from_table({"x": cells})[:, 0].tolist() == expected


def test_rounded_levels_are_put_back_and_other_values_are_pointed_out():
    space = sf.DesignSpace({"x": [1e-4, 1 / 3, 2 / 3]})
    assert space.from_table({"x": [0.333, 0.6667]})[:, 0].tolist() == [1 / 3, 2 / 3]
    for value in (0.0, 0.3):
        with pytest.warns(InputDataWarning, match=f"'x' of table has the value {value:g}, which"):
            assert space.from_table({"x": [value]}).item() == value


def test_typed_codes_are_pointed_out():
    with pytest.warns(InputDataWarning, match="'solvent'.*codes 0, 1"):
        assert SCREEN.from_table(parsed(HEADER + "1,40,1\n0,40,1"))[0, 0] == 1


def test_a_measure_without_names_takes_its_own_sheet_in_any_order():
    box, X = sf.UniformMeasure([[0, 0], [1, 1]]), torch.tensor([[0.25, 0.5]], dtype=torch.float64)
    swapped = box.to_table(X)[["x2", "x1"]]
    assert torch.equal(box.from_table(swapped), X)
    kernel = sf.SquaredExponentialKernel()
    assert sf.potential(swapped.assign(y=1), kernel, box) == sf.potential(X, kernel, box)
    with pytest.raises(InputDataError, match="by name or by position"):
        sf.potential(swapped, kernel, box)


@pytest.mark.parametrize("two", [[40, 60], np.array([40, 60]), pd.Series([40, 60, 40]).unique()])
@pytest.mark.parametrize(
    "make", [sf.DesignSpace, sf.UniformMeasure, lambda m: sf.draw_design(m, 2)]
)
def test_a_list_of_two_numbers_is_ambiguous(two, make):
    with pytest.raises(InputDataError, match=r"'T'.*tuple \(40, 60\).*set \{40, 60\}"):
        make({"T": two, "x": (0, 1)})


def test_a_tuple_is_a_range_and_a_set_is_levels():
    X = sf.draw_design({"T": {40, 60}, "x": (40, 60)}, 6, seed=0, effort=0.05)
    assert set(X[:, 0].tolist()) == {40, 60}
    assert len(X[:, 1].unique()) == 6
    ends = pd.Series({"least": 40, "most": 60})
    assert sf.DesignSpace({"x": ends}).contains([[42.5]]).all()
