"""However a file was saved, it gives the clean file's result or a message that names the cause."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from mmkernel.errors import InputError
from mmkernel.logs import ReadOptions, options, read_log, read_table, write_csv

CLEAN = """time,station,angle,distance,rate
2024-01-31 23:59:58,Töölö,0.5,10.5,-70.25
2024-01-31 23:59:59,Kamppi,-1.25,1200.5,-80.5
2024-02-01 00:00:01,Töölö,3.0,30.0,-90.0
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
ENDS = ["\n", "\r\n", "\r", "\n\n", "\r\n\r\n", ";\n"]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        path = tmp_path / "log.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, options=ReadOptions(**keywords))

    return read


def assert_clean(log):
    assert log.station_names == ("Kamppi", "Töölö")
    assert log.contexts.tolist() == [[1, 0.5, 10.5, 0, 0], [0, -1.25, 1200.5, 0, 0], [1, 3, 30, 0, 0]]
    assert log.rewards.tolist() == [-70.25, -80.5, -90]
    assert log.time.tolist() == [1706745598, 1706745599, 1706745601]


SAVED = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Drive test, January\nStation,all\n\n" + CLEAN,
    "title with an inch mark": 'Dish 12"\n' + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n \n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "".join(ROWS).replace("\n", ",,\n"),
    "header in capitals": HEADER.upper() + "".join(ROWS),
    "units row": HEADER + ",,rad,m,dBm\n" + "".join(ROWS),
    "totals row": CLEAN + "2024-02-01 00:00:01,Total,2.25,1241,-240.75\n",
    "typographic minus": CLEAN.replace(",-", ",−"),
    "accountant's minus": CLEAN.replace("-80.5", "(80.5)").replace("-90.0", "90.0-"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_clean_result(read, name):
    assert_clean(read(SAVED[name]))


def test_values_apart_by_spaces_with_a_line_of_spaces(read):
    assert read("distance rate\n1 2\n   \n3 4\n").rewards.tolist() == [2, 4]


def test_dataframes_parquet_and_workbooks(read):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"])
    assert_clean(read_log(frame))
    assert_clean(read_log(frame.set_index(["time", "station"])))
    assert_clean(read(frame.astype({"station": "category"}).to_parquet()))
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Drive")
    for row in (["Title"], [], list(frame), *frame.itertuples(index=False)):
        sheet.append(list(row))
    book.save(saved)
    assert_clean(log := read(saved.getvalue()))
    assert log.lines.tolist() == [4, 5, 6]
    with pytest.raises(InputError, match=r"no sheet 'Walk'.*'Drive'"):
        read(saved.getvalue(), sheet="Walk")


def test_a_code_page_is_pointed_out_and_can_be_named(read):
    content = CLEAN.replace("Töölö", "Центр").encode("cp1251")
    assert "--encoding" in read(content).notices[0]
    assert read(content, encoding="cp1251").station_names == ("Kamppi", "Центр")


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,%f",
        "%Y.%m.%d_%H.%M.%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%d %b %Y %H:%M:%S",
        "%A, %B %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%d-%b-%y %H:%M:%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d %H:%M:%S",
    ],
)
def test_date_spellings(spelling):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"])
    assert_clean(read_log(frame.assign(time=frame.time.dt.strftime(spelling))))


def test_other_clocks():
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"])
    unix = np.array([1706745598, 1706745599, 1706745601])
    zoned = frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")
    for time in (unix, unix * 1000, unix * 10**9, unix / 86400 + 25569, zoned, zoned.astype(str)):
        assert_clean(read_log(frame.assign(time=time)))
    clock = frame.time.dt.strftime("%H:%M:%S")
    assert_clean(read_log(frame.assign(time=clock, Date=frame.time.dt.strftime("%d/%m/%Y"))))
    assert np.diff(read_log(frame.assign(time=clock)).time).tolist() == [1, 2]


def test_ambiguous_dates_are_refused_unless_nothing_depends_on_them(read):
    two_days = "time,rate\n01/02/2024 10:00,1\n02/02/2024 10:00,2\n"
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024'.*--date-order"):
        read(two_days)
    assert np.ptp(read(two_days, date_order="dmy").time) == 86400
    assert np.ptp(read(two_days, date_order="mdy").time) == 31 * 86400
    assert "--date-order" in read(two_days.replace("02/02", "01/02")).notices[0]


def test_an_ambiguous_comma_is_refused_unless_another_column_settles_it(read):
    content = "distance;rate\n10;1,234\n20;5,678\n"
    with pytest.raises(InputError, match=r"line 2.*'1,234'.*--decimal"):
        read(content)
    assert read(content, decimal=",").rewards[0] == 1.234
    assert read(content, decimal=".").rewards[0] == 1234
    assert read(content.replace("10", "10,5")).rewards[0] == 1.234
    assert read("distance;rate\n10,5;1.234\n20;5.678\n").rewards[0] == 1234


def test_dropped_rows_are_counted_by_reason_with_their_lines(read):
    log = read(
        'Title\n\nstation,distance,rate\n"a\nb",1,1\nc,-,1\n\nc,x,1\nc,-1,1\n,1,1\nc,1,inf\nc,1,2,5\nc,2\n'
    )
    assert log.lines.tolist() == [4]
    assert log.dropped == {
        "'distance' is missing": (6,),
        "'distance' is not a finite number": (8,),
        "'distance' is out of range": (9,),
        "no station id": (10,),
        "'rate' is not a finite number": (11,),
        "more values than column names": (12,),
        "'rate' is missing": (13,),
    }
    assert log.rows_dropped == 7


def test_a_long_file_keeps_its_lines_when_a_late_row_is_wider(read):
    log = read("distance,rate\n" + "1,2\n" * 1000 + "1,2,3\n" + "4,5\n" * 400)
    assert log.dropped == {"more values than column names": (1002,)}
    assert log.rewards.sum() == 4000


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("1,2,3\n4,5,6\n", "no row of column names"),
        ("distance,speed\n1,2\n", "--column rate=NAME"),
        ("distance,rate\n1,fast\n", r"no usable row: 'rate' is not a finite number \(line 2\)"),
        ("rate,rate\n1,2\n", "both 'rate' and 'rate #2'"),
        (CLEAN.replace("Kamppi", '"Kamppi'), "line 3: check the quotation marks"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected Excel"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_unusable_files_are_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(options, limit, 2)
    with pytest.raises(InputError, match="the limit is 2"):
        read(CLEAN)


@given(st.text(',;\t"\n\r -.:/1e', max_size=40))
def test_any_text_is_read_or_refused_on_one_line(tmp_path_factory, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("time,lat,lon,rate\n" + body)
    try:
        assert np.isfinite(read_log(path).contexts).all()
    except InputError as error:
        assert "\n" not in str(error)


@given(
    st.lists(
        st.tuples(*[st.sampled_from(["", " ", " 1", "2,5 ", "é"])] * 3, st.sampled_from(ENDS)),
        min_size=1,
        max_size=5,
    )
)
def test_the_quick_way_through_plain_text_gives_what_the_general_one_does(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "plain.csv"
    body = "\r\n\ntime;rate;note\n1;2;3\n" + "".join(";".join(row[:3]) + row[3] for row in rows)
    tables = []
    for title in ("Drive", 'Dish 12"'):  # a quotation mark rules out the quick way
        path.write_bytes((title + body).encode())
        tables.append(read_table(path))
    assert tables[0].cells.equals(tables[1].cells)
    assert tables[0].lines.tolist() == tables[1].lines.tolist()


def test_written_text_stays_text_and_numbers_stay_numbers(tmp_path):
    ids = ["=1+1", "@SUM(A1)", "-2+3", "+x", "a\r=1", "-5", "ö"]
    write_csv(tmp_path / "out.csv", pd.DataFrame({"station": ids, "rate": -1.5, "=cmd": "-"}))
    cells = read_table(tmp_path / "out.csv").cells
    assert list(cells) == ["station", "rate", "'=cmd"]
    assert cells.station.tolist() == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+x", "a\r=1", "-5", "ö"]
    assert set(cells.rate) == {"-1.5"}
    assert set(read_log(tmp_path / "out.csv").station_names) == set(ids)
