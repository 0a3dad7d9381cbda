"""Indexes, counters, units, survey headers, codes and formulas, as people's files have them."""

import io
import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmix as jm
from jaxmix._app.main import main
from jaxmix._app.reading.columns import measurements
from jaxmix._app.reading.formats import Dialect, read_table

ROWS = (jm.datasets.hemophilia().data * 100 + 100).round(1)
FRAME = pd.DataFrame(ROWS, columns=["length", "depth"])
BODY = FRAME.to_csv(index=False, header=False)


def saved(write, **options):
    stream = io.BytesIO()
    write(stream, **options)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def reader(content, wanted=None, drop=False, **dialect):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return measurements(
            read_table(str(path), Dialect(**dialect)), wanted, {}, "drop" if drop else "refuse"
        )

    return reader


def assert_reads_the_rows(data, names=("length", "depth"), rows=ROWS):
    assert tuple(data.values) == names
    assert_array_equal(np.transpose(list(data.values.values())), rows)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.r_[:30, :45]),
        pd.Index(np.arange(75) ** 2 / 7, name="time"),
        pd.MultiIndex.from_arrays(
            [np.arange(75) % 7 * 3, np.arange(75) ** 2], names=["site", None]
        ),
    ],
    ids=["repeated", "named", "two levels"],
)
def test_the_index_of_a_parquet_file_is_not_data(read, index):
    content = saved(FRAME.set_axis(index).to_parquet)
    data = read(content)
    assert_reads_the_rows(data)
    assert set(data.left_out.values()) == {"it is an index that pandas wrote"}
    name = next(iter(data.left_out))
    assert_array_equal(read(content, [name]).values[name], index.get_level_values(0))


@pytest.mark.parametrize(
    ("name", "counter"),
    [
        ("Specimen Number", np.r_[1:31, 1:46]),
        ("plant", np.tile(np.arange(5), 15)),
        ("Sample No.", np.delete(np.r_[1:41, 1:41], [3, 17, 18, 44, 60])),
        ("Specimen Number", np.random.default_rng(0).permutation(np.r_[1:31, 1:46])),
    ],
    ids=["plain", "unnamed", "with gaps", "shuffled"],
)
def test_a_counter_that_restarts_is_not_data(read, name, counter):
    data = read(FRAME.assign(**{name: counter}).to_csv(index=False))
    assert_reads_the_rows(data)
    assert data.left_out == {name: "it counts the rows within each group"}


def test_counts_and_ratings_are_data(read):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        counts = {
            "Leaf number": rng.poisson(seed + 1, 75),
            "rating": np.sort(rng.integers(1, 6, 75)),
        }
        assert (
            read(FRAME.assign(**counts, yes=np.arange(75) % 2).to_csv(index=False)).left_out == {}
        )


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("{} mm", "mm"),
        ("{}mm", "mm"),
        ("${}", "$"),
        ("{}%", "%"),
        ("{}\u00a0€", "€"),
        ("EUR {}", "EUR"),
        ("{} °C", "°C"),
        ("{} kg/m2", "kg/m2"),
        ("{} µg/m³", "µg/m³"),
    ],
)
def test_a_unit_in_every_cell_is_read_with_a_note(read, form, unit):
    typed = FRAME.map(form.format)
    commas = typed.map(lambda cell: cell.replace(".", ","))
    for content in (
        FRAME.assign(length=typed.length).to_csv(index=False),
        commas.to_csv(index=False, sep=";"),
        saved(typed.to_excel, index=False),
        saved(typed.to_parquet),
    ):
        data = read(content)
        assert_reads_the_rows(data)
        assert f"length was read without the unit in its cells, {unit!r}." in data.notes
    assert_reads_the_rows(read(typed.to_csv(index=False, header=False)), ("column1", "column2"))
    for one in (typed, commas):
        assert_reads_the_rows(read("length\n" + "\n".join(one.length)), ("length",), ROWS[:, :1])


def test_units_do_not_upset_the_header_or_the_decimal_mark(read):
    typed = FRAME.assign(length=FRAME.length.map("{} mm".format))
    assert_reads_the_rows(read(typed.to_csv(index=False, sep=";", decimal=",")))
    with pytest.raises(jm.InputError, match="Line 2, column 'depth'"):
        read(typed.to_csv(index=False).replace(f",{ROWS[0, 1]}", ",unknown", 1))


def test_money_as_accountants_write_it(read):
    data = read('cost,n\n"$1,234",1.5\n-$3.25,2.5\n($7.00),3.1\n$-2,4.2\n0,5.5\n')
    assert data.values["cost"].tolist() == [1234, -3.25, -7, -2, 0]


def test_mixed_units_and_names_are_not_read_as_numbers(read):
    mixed = FRAME.length.map("{} mm".format).mask(np.arange(75) == 9, "3.9 cm")
    others = {"tag": [f"S{i % 9}" for i in range(75)], "day": "2024-01-05", "at": "10:30 AM"}
    content = FRAME.assign(width=mixed, **others).to_csv(index=False)
    data = read(content)
    assert_reads_the_rows(data)
    assert "one unit: most are in 'mm', but line 11 has '3.9 cm'" in data.left_out["width"]
    with pytest.raises(jm.InputError, match=r"line 11 has '3\.9 cm'"):
        read(content, ["width"])


@pytest.mark.parametrize("names", [("Q1", "Q2"), ("Q10", "Q11_1"), ("length", "depth")])
def test_a_survey_export_takes_its_names_from_the_first_row(read, names):
    questions = ",".join(names) + '\n"How long,\nin all?",How deep is it?\n'
    imports = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n'
    for head in (questions + imports, questions):
        assert_reads_the_rows(read(head + BODY), names)
        grid = pd.read_csv(io.StringIO(head + BODY), header=None, dtype=str)
        assert_reads_the_rows(read(saved(grid.to_excel, index=False, header=False)), names)


def test_declared_codes_are_missing_cells_in_every_format(read):
    coded = FRAME.copy()
    coded.iloc[0, 0], coded.iloc[7, 1] = 999, -99.9
    starred = coded.astype(object)
    starred.iloc[0, 0] = "*"
    for content in (
        coded.to_csv(index=False),
        coded.to_csv(index=False, sep=";", decimal=",", float_format="%.2f"),
        starred.to_csv(index=False, header=False, sep=" "),
        saved(starred.to_excel, index=False),
        saved(coded.astype("float32").to_parquet),
        saved(np.save, arr=coded.to_numpy()),
    ):
        data = read(content, drop=True, na_values=["999", "-99.9", "*"])
        assert np.flatnonzero(~data.kept).tolist() == [0, 7] and len(data.kept) == 75


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        (np.r_[ROWS[:72, 0], 999, 999, 999], "999"),
        (np.r_[ROWS[:71, 0], -99, -99, 9999, 9999], "-99,9999"),
        (np.r_[np.arange(70) * 7 % 5 + 1, 98, 98, 99, 99, 99], "98,99"),
        (np.r_[ROWS[:73, 0], 32767, 32767], "32767"),
    ],
)
def test_a_value_that_repeats_far_out_is_refused(read, column, codes):
    with pytest.raises(jm.InputError, match=f"Column 'length' has .*--na-values length={codes}\\."):
        read(FRAME.assign(length=column).to_csv(index=False))


def test_ordinary_ties_are_not_taken_for_codes(read):
    columns = {"age": np.r_[27:100, 99, 99], "zeros": np.r_[np.zeros(30), ROWS[30:, 0]]}
    columns |= {"score": np.arange(75) ** 2 % 10, "yes": np.arange(75) % 7 // 6}
    columns |= {"scale": np.arange(75) ** 2 // 3 % 7 - 3}
    assert columns.keys() <= read(FRAME.assign(**columns).to_csv(index=False)).values.keys()


def with_results(content, result):
    """The workbook as a program that stores this result for every formula would save it."""
    source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(
                name,
                re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>%b</v>" % result, source.read(name)),
            )
    return stream.getvalue()


def test_formulas_that_were_never_calculated_are_named(read):
    content = saved(FRAME.assign(ratio=[f"=A{i}/B{i}" for i in range(2, 77)]).to_excel, index=False)
    for uncalculated in (content, with_results(content, b"0")):
        assert "formulas that were never calculated" in read(uncalculated).left_out["ratio"]
        with pytest.raises(jm.InputError, match="'ratio' holds formulas"):
            read(uncalculated, ["ratio"])
    assert read(with_results(content, b"1.5")).left_out == {"ratio": "it is constant"}
    book = openpyxl.load_workbook(io.BytesIO(content))
    book.active["A5"] = "=1+1"
    with pytest.raises(jm.InputError, match=r"row 5 column 'length'\. Some are formulas"):
        read(saved(book.save))


def test_the_command_takes_codes_and_names_an_outlier_by_its_line(tmp_path, capsys):
    rows = FRAME.copy()
    rows.iloc[[2, 3], 0], rows.iloc[20, 1] = -99, 7000
    rows.assign(length=rows.length.map("{} mm".format)).to_csv(tmp_path / "a.csv", index=False)
    line = ["fit", str(tmp_path / "a.csv"), "-g", "2", "--json", "--errors", "none"]
    assert main(line) == 2 and "-99 in 2 rows" in capsys.readouterr().err
    output = tmp_path / "out.xlsx"
    assert main([*line, "--na-values", "-99,999", "--drop-missing", "--output", str(output)]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["dropped_lines"] == [4, 5]
    assert "Line 22 is an outlier" in printed.err and "counting from 0" not in printed.err
    assert pd.read_excel(output).length[[0, 2]].tolist() == [f"{ROWS[0, 0]} mm", "-99.0 mm"]
