import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmix as jm
from jaxmix._app.reading import formats
from jaxmix._app.reading.columns import measurements
from jaxmix._app.reading.formats import Dialect, read_table
from jaxmix._app.reading.text import decode

IRIS = jm.datasets.iris()
FRAME = pd.DataFrame(IRIS.data, columns=IRIS.columns).assign(
    species=[f"Iris {IRIS.classes[k]}" for k in IRIS.target]
)
CLEAN = FRAME.to_csv(index=False)
HEADER, *BODY = CLEAN.splitlines(keepends=True)


def binary(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def r_style(sep):
    return FRAME.set_axis([str(i + 1) for i in range(150)]).to_csv(
        sep=sep, index_label=False, quoting=2
    )


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": FRAME.to_csv(sep="\t", index=False, lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("Iris", "Íris").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal commas": FRAME.to_csv(decimal=",", index=False),
    "spaces and decimal commas": FRAME.iloc[:, :4].to_csv(sep=" ", decimal=",", index=False),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Iris data, 1936\n\n" + CLEAN,
    "padded title and footer": "Iris,,,,\nYear:,1936,,,\n,,,,\n"
    + CLEAN
    + ",,,,\nSource: Fisher,,,,\n",
    "units row": HEADER + "(cm),(cm),(cm),(cm),\n" + "".join(BODY),
    "total row": FRAME.iloc[:, [4, 0, 1, 2, 3]].to_csv(index=False)
    + "Total,876.5,458.6,563.7,179.9\n",
    "no header": "".join(BODY),
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\u00a0 \n"),
    "trailing delimiters": HEADER + "".join(BODY).replace("\n", ",\n"),
    "repeated header": HEADER + "".join(BODY[:70]) + HEADER + "".join(BODY[70:]),
    "aligned": FRAME.iloc[:, :4].to_string(),
    "write.table": r_style(" "),
    "write.table with commas": r_style(","),
    "write.csv": '"",' + r_style(","),
    "pandas index": FRAME.set_axis(np.arange(150)[::-1] * 3).to_csv(),
    "pandas without names": pd.DataFrame(IRIS.data).to_csv(index=False),
    "counter and identifier": FRAME.assign(
        k=np.arange(11, 161), plant_id=np.arange(150) * 7
    ).to_csv(index=False),
    "savetxt": binary(lambda stream: np.savetxt(stream, IRIS.data, header="a b c d")),
    "remarks that line up": "Site:,Gaspe,Year:,1936,\n# a,b,c,d,e\n" + CLEAN,
    "footer without delimiters": FRAME.iloc[:, [4, 0, 1, 2, 3]].to_csv(index=False)
    + "Source: Fisher\nAll rights reserved\n",
    "a column named Total": CLEAN.replace("species", "Total") + "Total,458.6,563.7,179.9,\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": binary(lambda stream: FRAME.to_excel(stream, startrow=2, startcol=1)),
    "parquet": binary(FRAME.set_axis(np.arange(150) ** 2).to_parquet),
    "npy": binary(lambda stream: np.save(stream, IRIS.data)),
}
REFUSED = {
    r"Line 3, column 'sepal_length': '4\.9x'": CLEAN.replace("4.9,", "4.9x,", 1),
    "Line 2, column 'sepal_length': 'five'": CLEAN.replace("5.1,", "five,", 1),
    "Line 2, column 'sepal_width': '3,5'": CLEAN.replace("3.5", '"3,5"', 1),
    "Line 2, column 'sepal_width': '3_5'": CLEAN.replace("3.5", "3_5", 1),
    "Line 1, column 'column2'.*--header": "".join(BODY).replace("3.5", "x", 1),
    "Line 2, column 'v': '#DIV/0!'": "v\n#DIV/0!\n1.5\n2.5\n3.1\n",
    "Line 5, column 'v': '#VALUE!'": "v\n1.5\n2.5\n3.1\n#VALUE!\n",
    "Line 2, column 'v': 'lost'": "v\nlost\n1.5\n2.5\n3.1\n",
    "line 2 column 'sepal_width'.*--drop-missing": CLEAN.replace("3.5", "NA", 1),
    "Line 2 has 6 cells": CLEAN.replace("3.5", "3,5", 1),
    "line 2 runs on": HEADER + '"' + "".join(BODY),
    "may group thousands.*--decimal": "a;b\n1,234;7\n2,500;9\n3,125;4\n",
    "one number or two.*--decimal": "0,06\n0,07\n0,09\n",
    "--header or --no-header": "2019,2020,2021\n"
    + "".join(line.rsplit(",", 2)[0] + "\n" for line in BODY),
    "--encoding": CLEAN.encode() + b"\x81",
    "No column holds measurements": "a,b\nx,y\nz,w\n",
    "no rows of data": HEADER,
    "is empty": "",
    "not a text table": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
    "cannot be read as xlsx": VARIANTS["xlsx"][:900],
    "cannot be read as npy": binary(lambda stream: np.save(stream, np.array([{}], object))),
    "limit is 2,000": ",".join(["1.5"] * 3000),
}


@pytest.fixture
def read(tmp_path):
    def reader(content, drop_missing=False, **dialect):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return measurements(
            read_table(str(path), Dialect(**dialect)),
            None,
            {},
            "drop" if drop_missing else "refuse",
        )

    return reader


def matrix(data):
    return np.stack(list(data.values.values()), 1)


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_reads_as_the_clean_file(read, name):
    data = read(VARIANTS[name])
    assert_array_equal(matrix(data), IRIS.data)
    if name not in ("no header", "pandas without names", "savetxt", "npy"):
        assert tuple(data.values) == IRIS.columns
    assert set(data.values) | set(data.left_out) == set(data.table.names)


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_files_are_refused_by_name(read, message):
    with pytest.raises(jm.InputError, match=message):
        read(REFUSED[message])


def test_flags_settle_what_is_ambiguous(read):
    assert read("a;b\n1,234;7\n2,500;9\n3,125;4\n", decimal=",").values["a"][1] == 2.5
    assert read("a;b\n1,234;7\n2,500;9\n3,125;4\n", decimal=".").values["a"][1] == 2500
    assert matrix(read("0,06\n0,07\n0,09\n", decimal=",")).tolist() == [[0.06], [0.07], [0.09]]
    assert matrix(read("12,6\n3,17\n8,9\n", delimiter=",")).shape == (3, 2)
    assert list(read(REFUSED["--header or --no-header"], header=True).values) == [
        "2019",
        "2020",
        "2021",
    ]
    assert list(read("длина\n1.5\n2.7\n".encode("cp1251"), encoding="cp1251").values) == ["длина"]
    assert matrix(read("9.9\n1.5\n2.7\n", skip_lines=1)).tolist() == [[1.5], [2.7]]


def test_names_that_resemble_the_cells(read):
    two, counts = FRAME.iloc[:, :2], pd.DataFrame(IRIS.data.round() % 4).astype(int)
    for names in (["1st", "2nd"], ["depth", "2020"]):
        assert list(read(two.set_axis(names, axis=1).to_csv(index=False)).values) == names
    assert matrix(read(counts.to_csv())).shape == (150, 4)
    for table in (two.set_axis([1990, 2015], axis=1), counts.map("abcd".__getitem__)[[0, 1, 2]]):
        text = table.rename(columns=dict(enumerate("abc"))).to_csv(index=False)
        with pytest.raises(jm.InputError, match="--header or --no-header"):
            read(text)


def test_one_column(read):
    for text in (
        "thickness\n0,06\n0,07\n1\n",
        "Stamps of 1872\nthickness\n0.06\n0.07\n1\n",
        "0.06\n0.07\n1",
    ):
        assert matrix(read(text)).tolist() == [[0.06], [0.07], [1]]
    assert "skipped: 1" in read("thickness\n0.06\n\n0.07\n").notes[0]


def test_what_is_left_out_is_explained(read):
    data = read(
        FRAME.assign(row=range(150), batch=3, note=None).to_csv(index=False).replace("4.9", "", 1),
        True,
    )
    assert data.left_out == {
        "species": "it is text, such as 'Iris setosa'",
        "row": "it counts the rows",
        "batch": "it is constant",
        "note": "it is empty",
    }
    assert data.dropped_lines == [3] and "Dropped 1 row" in data.notes[0]


def test_a_workbook_with_several_tables_needs_a_sheet(read):
    book = openpyxl.load_workbook(io.BytesIO(VARIANTS["xlsx"]))
    book.copy_worksheet(book.active).title = "Copy"
    with pytest.raises(jm.InputError, match="--sheet"):
        read(binary(book.save))
    assert_array_equal(matrix(read(binary(book.save), sheet="Copy")), IRIS.data)


def test_limits_on_size_hold_for_compressed_files_too(read, monkeypatch):
    monkeypatch.setattr(formats, "LARGEST_TEXT", 3000)
    monkeypatch.setattr(formats, "MOST_CELLS", 100)
    for name in ("title", "gzip", "xlsx", "parquet", "npy"):
        with pytest.raises(jm.InputError, match=r"limit|from 1 to 100 cells"):
            read(VARIANTS[name])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_few_accents_among_numbers_are_read_as_they_were_written(encoding):
    rng = np.random.default_rng(0)
    for name in ("€", "Ñ", "größe", "µg\t°C", "½", "São Paulo", "Œuvre"):
        for rows in (2, 10, 300):
            text = "\r\n".join([name, *(f"{x:.2f}" for x in rng.normal(size=rows))])
            assert decode(text.encode(encoding), None, []) == text
