"""Where the header is, which rows are data, and what stands among the numbers."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import dqlm_jax as dq

DAYS = pd.date_range("2021-03-01", periods=40)
FLOW = np.random.default_rng(0).gamma(4, size=40).round(2)
ROWS = "".join(f"{day:%F},{value}\n" for day, value in zip(DAYS, FLOW, strict=True))
NAMES = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def zipped(content, names=("a.csv", "notes.txt")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


LAYOUTS = {
    "details of the same width": "Station,Ollerby\nHeight,31\nExported,2021-05-01\n\ndate,flow\n" + ROWS,
    "a table of details": "latitude,longitude,height\n52.5,13.4,38\n\ndate,flow\n" + ROWS,
    "units without brackets": "date,flow\nUTC,cfs\n" + ROWS,
    "units above": "day,m3/s\ndate,flow\n" + ROWS,
    "a header in a comment": "# made up\n# date,flow\n" + ROWS,
    "a header after a percent sign": "% made up\n% date flow\n" + ROWS.replace(",", " "),
    "a rule under the header": "date       flow\n---------- ----\n" + ROWS.replace(",", " "),
    "markdown": "| date | flow |\n|---|---|\n" + "".join(f"| {x.replace(',', ' | ')} |\n" for x in ROWS.split()),
    "two files joined": "date,flow\n,m3/s\n" + ROWS.replace("2021-03-20", "date,flow\n,m3/s\n2021-03-20"),
    "a header in a comment, apart": "Made = up\n# date,  flow\n\n" + ROWS.replace(",", ",  "),
    "spaces and decimal commas": "Made up\ndate flow\n" + ROWS.replace(",", " ").replace(".", ","),
    "words after some rows": "date flow\n" + ROWS.replace(",", " ").replace("\n2021-04", " Provisional\n2021-04"),
    "a long preamble": "Some words, and more\n" * 150 + "date,flow\n" + ROWS,
    "a wide remark": "date,flow\n" + ROWS + "Source: one, two, three, 2021\n(c) nobody\n",
    "statistics": "date,flow\n" + ROWS + "Summe,160\nMittelwert,4\n",
    "a total with no word": "date,flow\n" + ROWS + f",{FLOW.sum():.1f}\n",
    "subtotals": "date,flow\n" + ROWS.replace("2021-04-01", f"März gesamt,{FLOW[:31].sum():.2f}\n2021-04-01"),
    "spare separators": "date,flow\n" + ROWS.replace("\n2021-04-05", ",,,\n2021-04-05"),
    **{
        pack.__module__: pack(f"date,flow\n{ROWS}".encode())
        for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout(read, name):
    pd.testing.assert_frame_equal(read(LAYOUTS[name]), read("date,flow\n" + ROWS))


def test_the_header_row_can_be_given(read):
    content = "Ollerby,upper\nday,height\nwhen,what\n" + ROWS
    assert [list(read(content, header_row=line)) for line in (1, 2, 3, 0)] == [
        ["upper"],
        ["height"],
        ["what"],
        ["column_2"],
    ]
    assert list(read("date,101\n" + ROWS, header_row=1)) == ["101"]
    with pytest.raises(dq.InputError, match="Line 99 "):
        read(content, header_row=99)


def test_a_name_with_a_unit_is_no_row_of_units(read):
    assert list(read("Station,Ollerby\ndate,flow (m3/s)\n" + ROWS)) == ["flow (m3/s)"]


def test_a_blank_in_aligned_columns_moves_nothing(read):
    rows = [
        f"{day:%F} {'' if k == 3 else value:>6} {k:4}" for k, (day, value) in enumerate(zip(DAYS, FLOW, strict=True))
    ]
    table = read("date         flow    k\n" + "\n".join(rows))
    assert table["k"].tolist() == list(range(40)) and table["flow"].isna().tolist() == [k == 3 for k in range(40)]


def test_a_format_is_known_by_its_content(read):
    frame = pd.DataFrame({"flow": FLOW}, DAYS.rename("date"))
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        pd.DataFrame({"About": ["Made up"]}).to_excel(writer, sheet_name="Notes", index=False)
        frame.to_excel(writer, sheet_name="Daily flow")
    for content, name in (
        (book.getvalue(), "download"),
        (frame.to_parquet(), "a.dat"),
        (frame.to_csv(sep="\t"), "a.xls"),
    ):
        assert read(content, name=name)["flow"].tolist() == FLOW.tolist()
    assert len(read(book.getvalue(), name="a.xlsx", sheet="daily_flow")) == 40
    with pytest.raises(dq.InputError, match=r"holds a\.csv, b\.csv"):
        read(zipped(ROWS, ("a.csv", "b.csv")))


def grid(head, labels, width):
    """Whose cells count up along the rows."""
    rows = (
        ",".join([str(label), *map(str, np.arange(k * width, (k + 1) * width) + 0.5)]) for k, label in enumerate(labels)
    )
    return "\n".join([",".join(map(str, head)), *rows])


@pytest.mark.parametrize(
    ("content", "start", "step"),
    [
        (grid(["Year", *NAMES], range(2001, 2007), 12), "2001", "MS"),
        (
            grid(["Jahr", *NAMES[:2], "Mrz", "Apr", "Mai", *NAMES[5:9], "Okt", "Nov", "Dez"], range(2001, 2007), 12),
            "2001",
            "MS",
        ),
        (grid(["year", *range(1, 13)], range(2001, 2007), 12), "2001", "MS"),
        (grid(["Year", "Q1", "Q2", "Q3", "Q4"], range(2001, 2007), 4), "2001", "QS"),
        (grid(["date", *(f"HE{h}" for h in range(1, 25))], DAYS[:5].date, 24), "2021-03-01 01:00", "h"),
        (grid(["date", *(f"{h:02}:00" for h in range(24))], DAYS[:5].date, 24), "2021-03-01", "h"),
        (
            grid(["date", *(f"{k // 2 % 24}:{k % 2 * 3}0" for k in range(1, 49))], DAYS[:5].date, 48),
            "2021-03-01 00:30",
            "30min",
        ),
        (grid(["Year", *NAMES[3:], *NAMES[:3]], ["2000/01", "2001/02", "2002/03"], 12), "2000-04", "MS"),
        (grid(["geo\\TIME_PERIOD", *pd.period_range("2010", periods=9, freq="Q")], ["AT"], 9), "2010", "QS"),
        (grid(["region", *DAYS.date], ["north"], 40), "2021-03-01", "D"),
    ],
)
def test_time_across_the_columns(read, content, start, step):
    values = read(content)["value"]
    assert values.tolist() == (np.arange(len(values)) + 0.5).tolist()
    assert values.index.tolist() == pd.date_range(start, periods=len(values), freq=step).tolist()


def test_months_by_years_and_days_of_the_month(read):
    values = read(grid(["Month", *range(2001, 2007)], NAMES, 6))["value"]
    assert values["2002-03-01"] == 13.5 and len(values) == 72 and values.index.is_monotonic_increasing
    days = pd.Series(np.arange(365.0), pd.date_range("2021-01-01", periods=365))
    wide = (
        days.groupby([days.index.year.rename("year"), days.index.month.rename("month"), days.index.day]).sum().unstack()
    )
    assert read(wide.to_csv())["value"].to_dict() == days.to_dict()


def test_the_columns_of_a_year_are_kept_when_asked_for(read, dqlm):
    content = grid(["Year", *NAMES], range(2001, 2031), 12)
    assert list(read(content, layout="down")) == list(read(content, "Year")) == NAMES
    assert "steps of 1, 2001 to 2030" in dqlm("inspect", "a.csv", "--column", "feb").out
    shops = grid(["date", *range(1, 25)], DAYS.date, 24)
    assert read(shops).shape == (40, 24) and read(shops, layout="across").shape == (960, 1)


def test_a_water_year_is_a_doubt(read):
    with pytest.warns(dq.FitWarning, match="do not begin in January"):
        values = read(grid(["Year", *NAMES[9:], *NAMES[:9]], range(2001, 2007), 12))["value"]
    assert values.index[0] == pd.Timestamp("2000-10-01") and values.is_monotonic_increasing


def with_cells(cells):
    values = [cells.get(k, value) for k, value in enumerate(FLOW)]
    return "date,flow\n" + "".join(f"{day:%F},{value}\n" for day, value in zip(DAYS, values, strict=True))


@pytest.mark.parametrize(
    ("cells", "options", "value", "note"),
    [
        ({3: "Eqp"}, {}, np.nan, "1 flag (Eqp)"),
        ({3: "***"}, {}, np.nan, "1 flag"),
        ({3: "no data", 9: "no data"}, {}, np.nan, "2 flags"),
        (dict.fromkeys(range(3, 30), "Ice"), {}, np.nan, "27 flags"),
        ({3: "Trace"}, {}, 0, "1 trace"),
        ({3: "T"}, {"trace": 0.05}, 0.05, "taken as 0.05"),
        ({3: "T"}, {"na_values": ["T"]}, np.nan, "1 code"),
        ({3: "4.5*", 4: "3.25 e"}, {}, 4.5, "2 qualified values"),
        ({3: "<0.5"}, {"censored": "half"}, 0.25, "half the limit"),
        ({3: "< 0.5", 5: "<0.1"}, {"censored": "limit"}, 0.5, "2 detection limits"),
        ({3: "<LOD"}, {"censored": "zero"}, 0, "taken as zero"),
        ({3: ">200"}, {"censored": "half"}, 200, "above it"),
        ({3: "<0.5"}, {"na_values": "<0.5"}, np.nan, "1 code"),
    ],
)
def test_what_stands_for_a_number(read, cells, options, value, note):
    table = read(with_cells(cells), **options)
    np.testing.assert_equal(table["flow"].iloc[3], value)
    assert table["flow"].dtype == float and note in table.attrs["read"]
    np.testing.assert_array_equal(table["flow"].iloc[30:], FLOW[30:])


@pytest.mark.parametrize(
    ("cell", "options"), [("1O.2", {}), ("1.2k", {}), ("oops", {}), ("3..4", {}), ("Ice", {"keep_flags": True})]
)
def test_a_slip_is_no_flag(read, cell, options):
    with pytest.raises(dq.InputError, match=rf"'{cell}' at row 3 \(2021-03-04\).*na_values=\['{cell}'\]"):
        dq.fit(read(with_cells({3: cell}), **options)["flow"])


def test_the_levels_of_a_factor_are_no_flags(read):
    kinds = ["0"] * 34 + ["a", "a", "b", "b", "T", "T"]
    assert read(with_cells(dict(enumerate(kinds))))["flow"].astype(str).str[0].tolist() == kinds


@pytest.mark.parametrize("code", [-200, -1, -9, -88.8, 888, 9999.9, -9999])
def test_a_fill_code_is_a_doubt(read, code):
    content = with_cells(dict.fromkeys((3, 9, 10), code))
    with pytest.warns(dq.FitWarning, match=rf"3 in all.*na_values=\[{code}\]"):
        read(content)
    assert read(content, na_values=[code])["flow"].count() == 37


@pytest.mark.parametrize("value", [0, 100, -0.1])
def test_a_repeated_extreme_may_be_a_measurement(read, value):
    assert read(with_cells(dict.fromkeys((3, 9, 10), value)))["flow"].count() == 40


@pytest.mark.parametrize(
    ("name", "page"),
    [
        *(
            (name, "cp1252")
            for name in ("débit", "rivière", "año", "nedbør", "Höhe m³/s", "vazão", "umidità", "£", "µg")
        ),
        *((name, "cp1250") for name in ("průtok", "przepływ", "čas")),
        *(("осадки", "cp1251"), ("παροχή", "cp1253"), ("流量の合計", "cp932")),
    ],
)
def test_code_pages(read, name, page):
    assert list(read(f"date,{name}\n{ROWS}".encode(page))) == [name]


def test_a_wanted_name_settles_the_code_page(read, dqlm):
    read(f"date,yağış\n{ROWS}".encode("cp1254"))
    assert "cp1254" in dqlm("inspect", "a.csv", "--column", "yağış").out
    assert "--encoding" in dqlm("inspect", "a.csv", "--column", "流量", status=2).err


def test_rows_that_are_short_or_odd_at_either_end_are_data(read):
    rows = [f"{1990 + k},{k}.5" + ",7,8,9" * (3 < k < 28) for k in range(30)]
    assert read("\n".join(["year,a,b,c,d", *rows]))["a"].tolist() == [k + 0.5 for k in range(30)]
    rows = [f"{'Ice' if k in (0, 39) else value},{1980 + k}" for k, value in enumerate(FLOW)]
    assert read("\n".join(["flow,year", *rows])).index.tolist() == list(range(1980, 2020))
    assert read(pd.Series(FLOW).to_csv())["0"].tolist() == FLOW.tolist()


def test_a_row_that_begins_with_a_hash(read):
    rows = ["#" * (k % 3 == 0) + f"A{k},{row}" for k, row in enumerate(ROWS.split())]
    assert read("\n".join(["order,date,flow", *rows]))["flow"].tolist() == FLOW.tolist()
    table = read("date,flow\n" + ROWS.replace("2021-03-05", "#2021-03-05"))
    assert len(table) == 39 and "line 6 as comments" in table.attrs["read"]


def test_columns_beside_the_months_that_are_no_totals_keep_the_table_as_it_is(read):
    assert read(grid(["year", "yield", *NAMES], range(2001, 2031), 13)).shape == (30, 13)
    assert read(grid(["t", *range(2001, 2005)], range(1, 61), 4)).shape == (60, 4)


def test_days_by_months(read):
    days = pd.Series(np.arange(730.0), pd.date_range("2021-01-01", periods=730))
    wide = (
        days.groupby([days.index.year.rename("Year"), days.index.day.rename("Day"), days.index.month]).sum().unstack()
    )
    assert read(wide.set_axis(NAMES, axis=1).to_csv())["value"].to_dict() == days.to_dict()


@pytest.mark.parametrize("levels", [(1, 2, 3, 4, 5, 6, 7, "7A"), (36, 38, 40, 42, 44, 46, "XL"), (1.5, 2.5, "ctl")])
def test_few_numbers_among_words_are_levels(read, levels):
    cells = {k: levels[k % len(levels)] for k in range(40)}
    assert read(with_cells(cells))["flow"].nunique() == len(levels)


def test_a_command_knows_its_factors_and_its_series(read, dqlm):
    rows = [f"{1800 + k},{'NR' if k == 3 else k % 4},{'7A' if k % 15 == 0 else k % 15}" for k in range(120)]
    read("\n".join(["year,cases,route", *rows]))
    model = ["--model", "Trend(1, sd=1) + Factor('route')", "--likelihood", "normal", "--set", "scale=1"]
    printed = dqlm("backtest", "a.csv", "--column", "cases", "--out", "out", *model).err
    assert "'cases' has 1 flag (NR)" in printed and "qualified" not in printed


def test_a_value_that_is_named_like_a_part_of_the_time_stays_a_value(read, dqlm):
    rng = np.random.default_rng(0)
    rows = [f"{name},{day:%F},{rng.integers(4, 20)}" for name in "abc" for day in DAYS]
    table = read("\n".join(["site,date,peak_hour", *rows]))
    assert list(table) == ["site", "peak_hour"] and table.index.tolist() == 3 * DAYS.tolist()
    read("\n".join(["date,hours", *(row[2:] for row in rows)]))
    assert "Calendar: daily" in dqlm("inspect", "a.csv", "--column", "hours", "--aggregate", "sum").out


def test_a_table_with_no_times_loses_only_a_total(read):
    rows = "kind,v\n" + "min,1\nmid,2\nmax,3\n" * 5
    assert len(read(rows)) == len(read(rows + "Total,30\n")) == 15


def test_a_column_of_lists_is_no_obstacle(read):
    frame = pd.DataFrame({"tags": [[1, 2]] * 40, "date": DAYS, "flow": FLOW})
    assert read(frame.to_parquet(), name="a.parquet")["flow"].tolist() == FLOW.tolist()


def test_traces_among_a_few_whole_numbers(read):
    cells = {k: ("T", 0, 0, 1, 2)[k % 5] for k in range(40)}
    assert read(with_cells(cells))["flow"].tolist() == [0, 0, 0, 1, 2] * 8
