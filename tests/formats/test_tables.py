import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fmrilica.formats.bids.confounds import MOTION_COLUMNS, Confounds
from fmrilica.formats.bids.events import Events, read_events
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import read_output_table, write_table

EVENTS = "onset\tduration\ttrial_type\n1.5\t2\tcafé\n10\t0.25\tstop\n"
CONFOUNDS = "csf\ttrans_x_derivative1\n1.5\tn/a\n-2\t0.25\n"


def with_header(text, change):
    header, rest = text.split("\n", 1)
    return f"{change(header)}\n{rest}"


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "commas": lambda text: text.replace("\t", ","),
    "semicolons": lambda text: text.replace("\t", ";"),
    "decimal commas": lambda text: text.replace("\t", ";").replace(".", ","),
    "odd headers": lambda text: with_header(text, lambda h: h.upper().replace("\t", " \t ")),
    "spaced headers": lambda text: with_header(text, lambda h: h.replace("_", " ")),
    "empty rows": lambda text: text.replace("\n", "\n\t\n\n"),
    "a title": lambda text: f"Run 1, exported\n\n{text}",
    "a padded title": lambda text: f"Run 1\t\t\n{text}",
    "empty columns": lambda text: text.replace("\n", "\t\t\n"),
    "quotes": lambda text: '"' + text.strip().replace("\t", '"\t"').replace("\n", '"\n"') + '"',
}


@pytest.fixture
def saved(tmp_path):
    def write(content):
        path = tmp_path / "table.tsv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("how", SAVED)
def test_spreadsheet_files_give_the_clean_files_result(saved, how):
    events = read_events(saved(SAVED[how](EVENTS)))
    assert events.conditions == {"café": [[1.5, 2]], "stop": [[10, 0.25]]}
    assert len(events.warnings) == (how == "Windows-1252")  # a code page is a guess
    confounds = Confounds(saved(SAVED[how](CONFOUNDS)), 2)
    assert confounds.select(["csf", "trans_x_derivative1"]).tolist() == [[1.5, 0], [-2, 0.25]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset,duration\n1,5,2\n", "more cells than the header"),
        ("onset\tduration\n12\t1\n1,250\t1\n", "thousands separator"),
        ("onset\tduration\n1.250,5\t1\n", "thousands separator"),
        ("onset\tonset\n1\t2\n", "two columns named 'onset'"),
        ("start\tduration\n1\t2\n", "no header row with an 'onset' column"),
        ("onset\tduration\n00:01:10\t2\n", "plain numbers, in seconds"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(saved, content, cause):
    with pytest.raises(BadData, match=f"table.tsv.*{cause}"):
        read_events(saved(content))


@pytest.mark.parametrize(
    ("rows", "conditions", "warning"),
    [
        ("-2\t0\ta", {"a": [[-2, 0]]}, None),
        ("1\t2\t3\n4\t5\t03", {"03": [[4, 5]], "3": [[1, 2]]}, None),
        ("1\t2\tn/a", {"task": [[1, 2]]}, None),
        ("1\t2\ta\x00\n3\t4\ta\x1b", {"a": [[1, 2], [3, 4]]}, None),
        ("1\t2\tNone", {"None": [[1, 2]]}, None),
        ("1\t2\ta\n3\tn/a\ta\nn/a\t1\ta\n5\t-1\ta", {"a": [[1, 2]]}, "3 rows"),
        ("1\tn/a\ta", {"a": [[1, 0]]}, "impulses"),
        ("1\t2\ta\n3\t2\tn/a", {"a": [[1, 2]]}, "line 3"),
        ("24000\t2\ta", {}, "onsets must be in seconds"),
        ("", {}, "no events"),
    ],
)
def test_odd_events(saved, rows, conditions, warning):
    events = read_events(saved(f"onset\tduration\ttrial_type\n{rows}"), run_end=100)
    assert events.conditions == conditions
    assert [warning in text for text in events.warnings] == [True] * bool(warning)


def test_a_gap_in_confounds_and_a_wrong_length_are_refused(saved):
    path = saved("csf\twm\n1\t1\nn/a\t1\n2\t1\n")
    with pytest.raises(BadData, match="line 3"):
        Confounds(path, 3).select(["csf"])
    with pytest.raises(BadData, match=r"3 rows.*4 volumes"):
        Confounds(path, 4)


def test_confounds_of_one_column_keep_their_decimal_commas(saved):
    assert Confounds(saved("csf\n1,5\n2,25\n"), 2).select(["csf"]).tolist() == [[1.5], [2.25]]


@given(st.text("=+-@'\"\t a1", min_size=1).filter(str.strip))
def test_written_text_is_no_formula_and_reads_back(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "text.tsv"
    write_table(path, pd.DataFrame({"name": [text + "x"], "value": [np.nan]}))
    assert pd.read_csv(path, sep="\t")["name"][0][0] not in "=+-@"
    assert read_output_table(path, ("name",))["name"][0] == text + "x"


@pytest.mark.parametrize(
    ("header", "extra"),
    [
        ("RT\trt", ["1\t2", "3\t4", "5\t6"]),
        ("word\tword", ["a\tb", "c\td", "e\tf"]),
        ("word", ['"Who', "goes", 'there?"']),
        ("word", ['"never', "ever", "closed"]),
        ("size\tword", ['5"\t"a', "1,250\tb", '1.5\t7"']),
    ],
)
def test_columns_that_are_never_read_cannot_matter(saved, header, extra):
    rows = [f"{onset}\t1\tgo\t{cells}" for onset, cells in enumerate(extra)]
    events = read_events(saved("\n".join([f"onset\tduration\ttrial_type\t{header}", *rows])))
    assert (events.conditions, events.warnings) == ({"go": [[0, 1], [1, 1], [2, 1]]}, [])


def test_a_cell_that_a_spreadsheet_quoted_over_two_lines_is_one_cell(saved):
    events = read_events(saved('onset\tnote\tduration\n1\t"two\nlines"\t2\n5\tone\t6\n'))
    assert events.conditions == {"task": [[1, 2], [5, 6]]}


_WORDS = st.text("\"' ,;|\\#aé1.", max_size=6)


@given(st.lists(st.tuples(_WORDS, _WORDS), min_size=1, max_size=8), st.sampled_from(["\n", "\r\n"]))
def test_no_event_is_lost_to_what_other_columns_hold(tmp_path_factory, words, ending):
    path = tmp_path_factory.getbasetemp() / "words.tsv"
    rows = [f"{onset}\t{first}\t2\tgo\t{last}" for onset, (first, last) in enumerate(words)]
    path.write_bytes(ending.join(["onset\tsaid\tduration\ttrial_type\theard", *rows]).encode())
    assert read_events(path).conditions == {"go": [[onset, 2] for onset in range(len(words))]}


@given(st.lists(st.lists(st.text('"1,.-e a\0;', max_size=4), max_size=4), max_size=6))
def test_any_rows_give_an_event_each_or_a_message(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.tsv"
    lines = ["\t".join([str(number), *row]) for number, row in enumerate(rows)]
    path.write_text("\n".join(["onset\tduration\ttrial_type\tword\tmore", *lines]))
    try:
        events = read_events(path)
    except BadData as error:
        events = Events({}, [str(error)])
    complete = sum(map(len, events.conditions.values())) == len(rows)
    assert complete or "any.tsv" in " ".join(events.warnings)


def test_patterns_and_named_sets_of_confounds(saved):
    motion = np.random.default_rng(0).standard_normal((8, 6))
    table = pd.DataFrame(motion, columns=MOTION_COLUMNS)
    table = table.assign(**{f"a_comp_cor_{n:02d}": np.arange(8) + n for n in range(9)}, cosine00=1)
    table = table.assign(framewise_displacement=[np.nan, 0, 0.6, 0, 0, 0.4, 0.9, 0], csf=np.nan)

    def taken(*names):
        text = table.to_csv(sep="\t", index=False, na_rep="n/a")
        return Confounds(saved(text), 8).regressors(names)

    steps = np.diff(motion, axis=0, prepend=motion[:1])
    expanded = np.stack([motion, steps, motion**2, steps**2], axis=2).reshape(8, 24)
    np.testing.assert_allclose(taken("motion24").matrix(8), expanded)
    np.testing.assert_allclose(taken("motion6", "rot_?").matrix(8), motion)
    assert list(taken("acompcor").columns) == [*(f"a_comp_cor_0{n}" for n in range(6)), "cosine00"]
    assert taken("scrub").matrix(8).argmax(axis=0).tolist() == [2, 6]
    assert (taken("motion_outlier*").columns, taken("motion_outlier*").warnings) == ({}, [])
    assert "does not match any confound column" in taken("t_comp*").warnings[0]
    with pytest.raises(BadData, match="'csf' is n/a in every row"):
        taken("csf")
    table["motion_outlier00"] = np.eye(8)[4]
    assert taken("scrub").matrix(8).argmax(axis=0).tolist() == [4]
