"""A survey's file gives the rows and levels that its frame does."""

import datetime
import json
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import jaxmix as jm
from jaxmix._app.commands.shared import read_for_fitting, table_to_fit
from jaxmix._app.main import main
from jaxmix._app.parser import build_parser
from jaxmix._input.samples import read_sample

PARSER = build_parser()
AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
SCALES = [
    AGREE,
    ["Terrible", "Poor", "Average", "Good", "Total"],
    ["Strongly disagree", 2, 3, 4, 5, 6, "Strongly agree"],
    ["1 Never", "2 Rarely", "3 Often", "4 Always"],
    ["18 to 24", "25 to 44", "45 or more"],
    ["Yes, often", "No: never", "Bus;Car", "#1 choice"],
    ["y", "n"],
    [1, 2, 3, 4, 5],
    [0, 1],
]


def answers(levels, p=5, n=75, seed=0):
    rng = np.random.default_rng(seed)
    lean = np.exp(-3 * np.arange(len(levels)) / len(levels))
    chances = np.array([lean, lean[::-1]])[np.arange(n) % 2] / lean.sum()
    picks = (rng.random((p, n, 1)) > chances.cumsum(1)[:, :-1]).sum(2)
    return pd.DataFrame({f"q{j + 1}": np.array(levels, object)[x] for j, x in enumerate(picks)})


@pytest.fixture
def read(tmp_path):
    """What the command would hand to `jm.fit`, from some text or a function that writes a file."""

    def reader(content, *flags, family="categorical"):
        path = tmp_path / "survey"
        with open(path, "wb") as file:
            file.write(content.encode()) if isinstance(content, str) else content(file)
        line = ["fit", str(path), "-g", "2", "--family", family, *flags]
        arguments = PARSER.parse_args(line)
        data = read_for_fitting(arguments)
        data.frame = pd.DataFrame(table_to_fit(arguments, data))
        return data

    return reader


def cells(frame):
    """Each cell as the fit sees it, by the text of its level."""
    sample = read_sample(frame, "categorical")
    pairs = zip(sample.values.T, sample.layout.levels, strict=True)
    return [[None if x != x else str(levels[int(x)]) for x in own] for own, levels in pairs]


def generated(seed):
    rng = np.random.default_rng(seed)
    p, n, battery = rng.integers(2, 9), rng.choice([40, 75, 300]), rng.random() < 0.5
    scales = rng.integers(len(SCALES), size=p)
    columns = [answers(SCALES[scales[j * battery]], p, n, seed).iloc[:, j] for j in range(p)]
    frame = pd.concat(columns, axis=1)
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.1, 0.3]))
    if rng.random() < 0.3:
        frame.iloc[-5:, 1:] = None  # who broke off
    if rng.random() < 0.5:
        frame = frame.sort_values("q1", key=lambda q: q.map(str), ascending=rng.random() < 0.5)
    return frame, {"header": bool(rng.random() < 0.6), "sep": rng.choice([",", ";", "\t"])}


def test_generated_surveys_read_as_their_frames(read):
    for seed in (*range(80), 107, 688):
        frame, options = generated(seed)
        text, expected = frame.to_csv(index=False, **options), cells(frame)
        for flags in ((), ("--header" if options["header"] else "--no-header",)):
            assert cells(read(text, *flags).frame) == expected, seed


def test_generated_workbooks_read_as_their_frames(read):
    for seed in range(300, 315):
        frame, options = generated(seed)
        frame.iloc[[0, -1], 0] = frame.q1.mode()[0]  # a sheet has no blank row at its ends
        found = read(lambda file: frame.to_excel(file, index=False, header=options["header"]))  # noqa: B023
        assert cells(found.frame) == cells(frame), seed


def test_titles_and_footers_around_words_are_still_no_data(read):
    frame = answers(AGREE)
    text = "Staff survey,,,,\nWave:,2,,,\n" + frame.to_csv(index=False) + "Source: our own,,,,\n"
    data = read(text)
    assert cells(data.frame) == cells(frame) and "line 1, 2, 79" in data.notes[0]


def test_a_second_header_row_names_the_options(read):
    frame = answers(AGREE)
    head = "Respondent ID,I cook,Cooking is,,,I eat out\n,Response,fun,cheap,quick,Response\n"
    for flags in ((), ("--header",)):
        data = read(head + frame.set_index(37 * frame.index).to_csv(header=False), *flags)
        assert cells(data.frame) == cells(frame)
        assert list(data.values)[:3] == ["I cook", "Cooking is: fun", "Cooking is: cheap"]


def test_a_header_that_could_be_answers_is_obeyed_and_not_sought_among_the_rows(read):
    frame = answers([1, 2, 3], 3).set_axis(["1", "2", "3"], axis=1)
    frame.iloc[[0, 9]] = [1, 2, 3]
    assert cells(read(frame.to_csv(index=False), "--header").frame) == cells(frame)


def test_a_first_row_that_is_half_like_the_body_stops_the_command(read):
    with pytest.raises(jm.InputError, match=r"Line 1 has 'sex', '2'.*--header or --no-header"):
        read("sex,2\n" + answers([1, 2], 2).to_csv(index=False, header=False))


@pytest.mark.parametrize("mark", [".", "NULL", "#NULL!", "#DIV/0!", ".a", " ", "NA", "?"])
def test_marks_are_missing_cells(read, mark):
    for levels in (AGREE, [1, 2, 3]):
        frame = answers(levels).mask(np.random.default_rng(0).random((75, 5)) < 0.1)
        data = read(frame.to_csv(index=False, na_rep=mark))
        assert cells(data.frame) == cells(frame)
        assert any(f"{mark!r} was read as missing" in note for note in data.notes) != mark.isspace()


def test_doubtful_answers_are_reported_and_can_be_settled(read):
    text = answers(["None", "Some", "N/A", "All"], 2).to_csv(index=False)
    data = read(text)
    assert set(cells(data.frame)[0]) == {"None", "Some", "All", None}
    assert "'N/A' was read as missing in q1, q2" in data.notes[0] and "--keep-v" in data.notes[0]
    assert "'None' was read as an answer" in data.notes[1] and "--na-values" in data.notes[1]
    first, second = cells(read(text, "--keep-values", "Q1=n/a", "--na-values", "None").frame)
    assert set(first) == {"N/A", "Some", "All", None} and set(second) == {"Some", "All", None}


def test_codes_can_be_given_by_column(read):
    frame = answers([1, 2, 7, 9], 3).set_axis(["a, b", "hours", "c"], axis=1)
    flags = "--na-values", "1,A, B=7,9", "--na-values", "c=9"
    found = read(frame.to_csv(index=False), "--columns", "a, b,HOURS,c", *flags).frame
    assert [set(own) - {None} for own in cells(found)] == [{"2"}, {"2", "7", "9"}, {"2", "7"}]
    with pytest.raises(jm.InputError, match="--na-values names 'd'"):
        read(frame.to_csv(index=False), "--na-values", "d=9")


def test_flags_name_columns_in_any_case_unless_two_would_match(read):
    names = ["Pay (1 = low, 5 = high)", "Age", "AGE", "Group"]
    text = answers(AGREE, 4).set_axis(names, axis=1).to_csv(index=False)
    family = "pay (1 = low, 5 = high)=categorical,AGE=categorical"
    data = read(text, "--truth", "group", family=family)
    assert list(data.values) == [names[0], "AGE"] and "--truth" in data.left_out["Group"]
    with pytest.raises(jm.InputError, match="may be 'Age' or 'AGE'"):
        read(text, "--exclude", "age")


def test_tick_boxes_are_yes_or_no_even_under_their_own_text(read):
    ticks = answers([0, 1], 4).astype(bool)
    ticks.iloc[0], ticks.iloc[5] = True, False
    frame = pd.DataFrame({name: np.where(ticks[name], name, None) for name in ticks})
    for table in (frame, frame.assign(id=range(75))):
        data = read(table.to_csv(index=False))
        assert (data.frame == "ticked").equals(ticks) and "yes or no" in data.notes[-1]
        assert data.frame.notna().all(axis=None)


def test_an_identifier_stays_out_beside_weights_but_a_tallied_column_comes_in(read):
    numbers = 93703 + np.arange(75) ** 2
    table = answers([1, 2], 3).assign(SEQN=numbers, wt=np.linspace(9e3, 4e4, 75))
    assert list(read(table.to_csv(index=False), "--weights", "wt").values) == ["q1", "q2", "q3"]
    tally = pd.DataFrame({"deaths": range(15), "days": np.arange(15)[::-1] ** 2})
    for family in ("poisson", "categorical"):
        data = read(tally.to_csv(index=False), "--weights", "days", family=family)
        assert list(data.values) == ["deaths"] and list(data.left_out) == ["days"]


def test_blank_rows_among_complete_measurements_are_spacing(read):
    data = read("a,b\n1.5,2\n,\n2.5,7\n0.5,3\n,\n", "--missing", "refuse", family="normal")
    assert data.dropped_lines == [3, 6] and "Blank rows" in data.notes[0]


def test_stata_files_keep_their_labels_in_order(read):
    frame = answers(AGREE).astype(pd.CategoricalDtype(AGREE)).assign(age=np.arange(75) % 9 / 2)
    frame.iloc[3] = None
    for version in (114, 118):
        write = lambda file: frame.to_stata(file, write_index=False, version=version)  # noqa: B023, E731
        found = read(write, "--exclude", "age").frame
        assert cells(found) == cells(frame.iloc[:, :5])
        assert read_sample(found, "categorical").layout.levels[0] == tuple(AGREE)
    codes = read(write, family="normal").frame.q1
    assert codes.tolist() == frame.q1.cat.codes.drop(3).tolist()


def test_spss_files_keep_their_labels_and_declared_codes(read, tmp_path, monkeypatch):
    frame = answers([1.0, 2, 3, 8, 9], 2).astype(float)
    labels = {1: "Low", 3: "High", 8: "Unsure", 9: "Refused"}
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        variable_value_labels={"q1": labels},
        missing_ranges={"q1": [9], "q2": [{"lo": 8, "hi": 9}]},
    )
    write = lambda file: file.write((tmp_path / "a.sav").read_bytes())  # noqa: E731
    sample = read_sample(read(write).frame, "categorical")
    assert sample.layout.levels == (("Low", "2", "High", "Unsure"), (1, 2, 3))
    assert (np.isnan(sample.values) == (frame >= [9, 8])).all(axis=None)
    for code in ("8", "unsure"):
        assert "Unsure" not in cells(read(write, "--na-values", f"q1={code}").frame)[0]
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(jm.InputError, match="pip install pyreadstat"):
        read(write)


def test_a_date_past_the_year_9999_refuses_no_parquet_file(read):
    frame = answers(AGREE).astype(pd.CategoricalDtype(AGREE))
    days = pa.array(np.r_[19_000:19_074, 4_000_000].astype("int32")).cast(pa.date32())
    assert days[0].as_py() == datetime.date(2022, 1, 8)
    table = pa.Table.from_pandas(frame).append_column("day", days)
    data = read(lambda file: parquet.write_table(table, file))
    assert cells(data.frame) == cells(frame) and list(data.left_out) == ["day"]
    assert read_sample(data.frame, "categorical").layout.levels[0] == tuple(AGREE)


def test_a_hidden_sheet_and_far_formatting_change_nothing(read):
    frame, book = answers(AGREE), openpyxl.Workbook()
    lists, sheet = book.active, book.create_sheet("Answers")
    for level in AGREE:
        lists.append([level, "=1+1"])
    lists.sheet_state, book.active = "hidden", 1
    for row in [list(frame), *frame.to_numpy().tolist()]:
        sheet.append(row)
    for line in (*range(1, 77), 5000):
        sheet.cell(line, 16_384).font = openpyxl.styles.Font(bold=True)
    assert cells(read(book.save).frame) == cells(frame)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
def test_blank_respondents_and_ticks_go_through_fit_output_and_predict(tmp_path, capsys):
    frame = answers(AGREE[::2])
    frame["q5"] = np.where(frame.q5 == "Neutral", "By bus", None)
    frame.iloc[[0, 30, 74]] = None
    paths = [str(tmp_path / name) for name in ("a.csv", "out.csv", "model.json", "new.csv")]
    frame.to_csv(paths[0], index=False)
    line = ["fit", paths[0], "-g2", "--family", "categorical", "--errors", "none", "--json"]
    assert main([*line, "--output", paths[1], "--save", paths[2]]) == 0
    ticks = frame.q5.notna().where(frame.notna().any(axis=1))
    fit, result = jm.fit(frame.assign(q5=ticks), 2, family="categorical"), capsys.readouterr().out
    assert json.loads(result)["log_likelihood"] == pytest.approx(fit.log_likelihood)
    written = pd.read_csv(paths[1])
    assert written.q1.isna().equals(frame.q1.isna()) and written.cluster.notna().all()
    unticked = frame[frame.q5.isna() & frame.q1.notna()]
    unticked.rename(columns=str.upper).to_csv(paths[3], index=False)
    assert main(["predict", paths[2], paths[3], "--json"]) == 0
    posterior = np.array(json.loads(capsys.readouterr().out)["posterior"])
    assert posterior[:, 0] == pytest.approx(written.posterior_0[unticked.index], abs=1e-9)
