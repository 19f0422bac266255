"""Times in every spelling, against the dates that they were written from."""

import datetime

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

import dqlm_jax as dq

HOURS, DAYS = pd.date_range("2019-12-30", periods=100, freq="h"), pd.date_range("1999-11-20", periods=150)
MONTHS, QUARTERS = pd.date_range("1996-05", periods=60, freq="MS"), pd.date_range("1995-04", periods=30, freq="QS")
MONDAYS, MINUTES = (
    pd.date_range("2019-10-07", periods=90, freq="7D"),
    pd.date_range(HOURS[0], periods=300, freq="15min"),
)


def table(head, cells, separator=","):
    rows = (
        f"{cell},{k % 7}.5".replace(",", separator) if '"' not in cell else f"{cell},{k % 7}.5"
        for k, cell in enumerate(cells)
    )
    return "\n".join([f"{head},flow".replace(",", separator)] * bool(head) + list(rows)) + "\n"


def written(times, form):
    return [form(t) if callable(form) else t.strftime(form.replace("%q", str(t.quarter))) for t in times]


def serial(t):
    return f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.6f}"


FORMS = [
    *((DAYS, "date", form) for form in ("%Y/%m/%d", "%Y.%m.%d", "%d-%b-%y", "%d%b%Y", "%y%m%d", "%y-%m-%d", "%Y%j")),
    *(
        (DAYS, "when", form)
        for form in ('"%A, %B %d, %Y"', "%a %d/%m/%Y", "%Y-%j", "%Y年%m月%d日", "%Y%m%d", "%G-W%V-%u")
    ),
    *((DAYS, "when", form) for form in ("%d. %m. %Y", "%Y-%b-%d", "%m/%d/%y 12:00:00 AM", "%Y-%m-%dT00:00:00.000")),
    (DAYS, "when", lambda t: f"{t.day}{ {1: 'st', 2: 'nd', 3: 'rd'}.get(t.day % 20, 'th') } of {t:%B %Y}"),
    (DAYS, "MESS_DATUM", "%Y%m%d"),
    (DAYS, "Day", lambda t: serial(t)[:5]),
    *(
        (DAYS, head, "%Y,%m,%d")
        for head in ("yyyy,mm,dd", "Jahr,Monat,Tag", "año,mes,día", "Y,M,D", "", "Year,Month,Date")
    ),
    (DAYS, "Day,Month,Year", "%d,%B,%Y"),
    (DAYS, "YY,MM,DD", "%y,%m,%d"),
    (DAYS, "Year,Day", "%Y,%j"),
    (DAYS, "year,week,month,day", "%Y,%V,%m,%d"),
    *(
        (HOURS, "time", form)
        for form in ("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%dT%H%M", "%Y%m%d:%H", "%Y-%m-%dT%H", "%c")
    ),
    *(
        (HOURS, "time", form)
        for form in ("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H.%M", "%d/%m/%Y %Hh%M", "%Y-%m-%d %H:%M CET")
    ),
    *((HOURS, "time", form) for form in ("%d%b%Y:%H:%M:%S", "%b %d %Y %I %p", "%Y-%m-%d_%H:%M:%S", "%H:%M %d/%m/%Y")),
    (HOURS, "MTU", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta(hours=1):%d.%m.%Y %H:%M}"),
    (HOURS, "time", lambda t: f"{t - pd.Timedelta(minutes=1):%Y-%m-%d} {t.hour or 24:02}:00"),
    (HOURS, "TIMESTAMP_START", "%Y%m%d%H%M"),
    (HOURS, "obs", "%Y%m%d%H"),
    (HOURS, "timestamp", serial),
    (HOURS, "hours since 2019-12-01", lambda t: str((t - pd.Timestamp("2019-12-01")) // pd.Timedelta(hours=1))),
    *((HOURS, "Date,Time", f"%Y-%m-%d,{form}") for form in ("%H:%M", "%I:%M %p", "%H%M", "%H.%M", "%H", "%I %p")),
    (HOURS, "Datum,Uhrzeit", "%d.%m.%Y,%H:%M"),
    (HOURS, "fecha,hora", "%d/%m/%Y,%H"),
    (HOURS, "YYYYMMDD,HH", "%Y%m%d,%H"),
    (HOURS, "dteday,yr,mnth,hr", "%Y-%m-%d,%y,%m,%H"),
    (HOURS, "Date,Date/Time (LST)", "%Y-%m-%d,%Y-%m-%d %H:%M"),
    (HOURS, "OPR_DT,HE", lambda t: f"{t - pd.Timedelta(minutes=1):%m/%d/%Y},{t.hour or 24}"),
    (HOURS, "", "%Y,%m,%d,%H"),
    (MINUTES, "YEAR,MO,DY,HR,MN", "%Y,%m,%d,%H,%M"),
    (MINUTES, "Year,DOY,hhmm", "%Y,%j,%H%M"),
    (MINUTES[::2], "SETTLEMENT_DATE,SETTLEMENT_PERIOD", lambda t: f"{t:%d-%b-%Y},{t.hour * 2 + t.minute // 30 + 1}"),
    *(
        (MONTHS, "month", form)
        for form in ("%Y%m", "%YM%m", "%m/%Y", "%m.%Y", "%Y.%m", "%b %y", "%y-%b", "%Y %b", "%m/%y")
    ),
    *((MONTHS, "Year,Period", "%Y,M%m"), (MONTHS, "YR,MON", "%y,%b"), (MONTHS, "Month", lambda t: serial(t)[:5])),
    *((QUARTERS, "period", form) for form in ("%Y-Q%q", "Q%q %Y", "%qQ%y", "%Y%q", "%YT%q")),
    *((QUARTERS, "year,quarter", "%Y,Q%q"), (QUARTERS, "", "%Y,%q"), (QUARTERS, "Jahr,Quartal", "%Y,%q")),
    *((MONDAYS, "week", form) for form in ("%G-W%V", "%GW%V", "%G-%V", "%G%V", "KW %V/%G")),
    (MONDAYS, "iso_year,iso_week", "%G,%V"),
    (MONDAYS, "Jahr,KW", "%G,%V"),
    (QUARTERS, "Année,Trimestre", "%Y,T%q"),
    (QUARTERS, "Rok,Kwartał", lambda t: f"{t.year},{['I', 'II', 'III', 'IV'][t.quarter - 1]}"),
    (HOURS, "Data,Ora", "%F,%H.%M"),
    (MINUTES, "Date,Hour", lambda t: f"{t:%F},{t.hour + t.minute / 60}"),
    (MINUTES[::2], "Date,Hour", lambda t: f"{t:%F},{t.hour + t.minute / 60:.2f}"),
    *(
        (HOURS.tz_localize("UTC"), f"id,{x}", lambda t: f"7,{int(t.timestamp())}000")
        for x in ("created_at", "unix", "x")
    ),
    *((DAYS, "Date", form) for form in ("%d%m%y", "%m%d%y", "%d%m%Y")),
    (DAYS, "poste,AAAAMMJJ", "75114001,%Y%m%d"),
    *((QUARTERS, "year_quarter", form) for form in ("%Y-%q", "%Y0%q", "%q/%Y")),
    *((MONTHS, "Monat", "%m.%Y"), (MONTHS, "Date", lambda t: f"{t:%Y.%m}".rstrip("0"))),
    (MONTHS, "Year,Month", lambda t: f"{t.year if t.month == 1 or t == MONTHS[0] else ''},{t:%b}"),
    *((HOURS.tz_localize("UTC"), "Date,Hours", "%F,%H%M UTC"), (HOURS, "Date,Hours", "%F,%H - 00")),
    (MINUTES[1:], "Date,Time", lambda t: f"{t - pd.Timedelta(minutes=1):%F},{t:%R}"),
    (
        MINUTES[1:],
        "Date,Hour,Interval",
        lambda t: f"{(s := t - pd.Timedelta(minutes=1)):%F},{s.hour + 1},{s.minute // 15 + 1}",
    ),
]


@pytest.mark.parametrize(("times", "head", "form"), FORMS, ids=lambda x: x if isinstance(x, str) else "")
def test_a_spelling(read, times, head, form):
    found = read(table(head, written(times, form)))
    assert found.index.tolist() == times.tolist()
    assert found.iloc[:, -1].tolist() == [k % 7 + 0.5 for k in range(len(times))]


@pytest.mark.parametrize(
    "language", ["de", "de_AT", "fr", "es", "it", "pt", "nl", "pl", "cs", "hr", "ru", "tr", "el", "fi"]
)
@pytest.mark.parametrize(("times", "form"), [(MONTHS, "LLLL y"), (MONTHS, "LLL-yy"), (MONTHS.shift(4, "D"), "full")])
def test_months_in_other_languages(read, language, times, form):
    cells = [f'"{format_date(time, form, language)}"' for time in times]
    assert read(table("x", cells)).index.tolist() == times.tolist()


def test_a_month_of_two_languages_is_asked_about(read):
    content = table("x", ["listopad 2019", "listopad 2020", "listopad 2021"])
    with pytest.raises(dq.InputError, match=r"'listopad' means one thing.*language='(hr|pl|cs)'"):
        read(content, "x")
    assert [read(content, language=own).index[0].month for own in ("hr", "pl")] == [10, 11]


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_epoch_numbers(read, per_second):
    for times in (HOURS, pd.date_range("1960-01-01", "1990-01-01", freq="MS")):
        found = read(table("timestamp", [str(int(t.timestamp()) * per_second) for t in times]))
        assert found.index.tolist() == times.tz_localize("UTC").tolist()


@pytest.mark.parametrize(
    ("head", "values"),
    [
        ("t", range(44927, 44990)),
        ("time", range(0, 10**9, 10**7)),
        ("year", range(1, 31)),
        ("day", range(1, 400)),
        ("time", range(36000, 36100)),
        ("time", range(40000, 46000, 60)),
        ("time", range(2 * 10**8, 2 * 10**8 + 10**5, 1000)),
    ],
)
def test_plain_numbers_stay_so(read, head, values):
    assert read(table(head, map(str, values))).index.tolist() == list(values)


def test_each_guess_has_an_option_that_overrules_it(read):
    serials = table("date", map(str, range(44927, 44990)))
    assert read(serials, time_format="number").index[0] == 44927
    assert read(serials, time_format="excel1904").index[0] == pd.Timestamp("2027-01-02")
    assert read(serials, time_format="hours since 2000-01-01").index[0] == pd.Timestamp("2005-02-14 23:00")
    assert list(read(serials, "none")) == ["date", "flow"]
    assert read(table("d", written(DAYS, "%d%m%y")), "d", time_format="%d%m%y").index.tolist() == DAYS.tolist()
    assert read(table("month", written(MONTHS, "%b-%y")), century=1800).index[-1] == pd.Timestamp("1901-04-01")
    assert read(table("c,b,a", written(DAYS, "%d,%m,%Y")), "c,b,a").index.tolist() == DAYS.tolist()
    assert str(read(table("date", written(DAYS[:9], "%F")), calendar="365_day").index[0].calendar) == "noleap"


def test_two_digit_years_over_more_than_a_century(read):
    years = range(1890, 2021)
    assert read(table("year", [f"{year % 100:02}" for year in years])).index.tolist() == list(years)


def test_a_year_that_may_come_first_is_a_doubt(read):
    with pytest.warns(dq.FitWarning, match="time_format='%y-%m-%d'"):
        read(table("date", written(pd.date_range("2023-01-10", periods=15), "%y-%m-%d")))


def epidemiological(day):
    """The week is that of its Wednesday's year."""
    wednesday = day + datetime.timedelta(3)
    return f"{wednesday.year},{(wednesday.timetuple().tm_yday - 1) // 7 + 1}"


@pytest.mark.parametrize(
    ("start", "head", "options"),
    [
        ("2014-06-01", "year,week", {}),
        ("2015-06-07", "year,week", {}),
        ("2018-01-07", "year,MMWR week", {}),
        ("2018-01-07", "year,week", {"weeks": "epi"}),
    ],
)
def test_epidemiological_weeks(read, start, head, options):
    """2014 has a week 53 only under their rule, and 2015 only under ISO's."""
    sundays = pd.date_range(start, periods=45, freq="7D")
    found = read(table(head, written(sundays, epidemiological)), **options)
    assert found.index.tolist() == sundays.tolist() and "epidemiological" in found.attrs["read"]


@pytest.mark.parametrize("start", ["2023-03-11", "2023-11-04"])
@pytest.mark.parametrize("kind", ["wall", "newest first", "ending", "counted", "two stations"])
def test_local_hours_across_a_clock_change(read, start, kind):
    times = pd.date_range(start, periods=70, freq="h", tz="America/New_York")
    hour, head, cells = pd.Timedelta(hours=1), "time", written(times, "%F %H:%M")
    if kind in ("ending", "counted"):
        ends = [t.hour + 1 if kind == "ending" else (t - t.normalize()) // hour + 1 for t in times]
        head, cells, times = "date,hour", [f"{t:%F},{end}" for t, end in zip(times, ends, strict=True)], times + hour
    elif kind == "newest first":
        cells, times = cells[::-1], times[::-1]
    elif kind == "two stations":
        head, cells, times = "time,station", [f"{cell},{name}" for cell in cells for name in "ab"], times.repeat(2)
    assert read(table(head, cells), timezone="America/New_York").index.tolist() == times.tolist()


def test_offsets(read):
    times = pd.date_range("2023-03-25", periods=60, freq="h", tz="Europe/Berlin")
    for form in (pd.Timestamp.isoformat, "%d.%m.%Y %H:%M %z", '"%a, %d %b %Y %H:%M:%S GMT%z"'):
        assert read(table("time", written(times, form))).index.tolist() == times.tolist()
    assert str(read(table("time", written(times[:9], pd.Timestamp.isoformat))).index.tz) == "UTC+01:00"


def test_a_gap_at_another_hour_is_no_clock_change(read):
    times = pd.date_range("2023-03-24", periods=120, freq="h")
    assert len(read(table("time", written(times.delete([26, 55]), "%F %T")))) == 118


@pytest.mark.parametrize(
    ("cell", "form"),
    [
        ("2000-02-30", "%F"),
        ("20001301", "%Y%m%d"),
        ("2000", "%F"),
        ("2000-01-3l", "%F"),
        ("soon", "%d %b %Y"),
        ("2000-01-05", "%d/%m/%Y"),
        ("2000-01-05 25:00", "%F %R"),
    ],
)
def test_a_stray_time_is_named(read, cell, form):
    cells = written(DAYS, form)
    cells[40] = cell
    with pytest.raises(dq.InputError, match=f"'{cell}' at line 42 of column 'date'"):
        read(table("date", cells))


def test_jitter_is_taken_out_unless_it_is_asked_for(read):
    late = MINUTES + pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, len(MINUTES)), "s")
    content = table("time", written(late, "%F %T"))
    assert read(content).index.tolist() == MINUTES.tolist()
    assert read(content, exact_times=True).index.tolist() == late.tolist()


@pytest.mark.parametrize("start", [31475, 40101, 41200, 44927])
@pytest.mark.parametrize("count", [20, 90, 400])
def test_a_spreadsheets_days_that_spell_dates_are_days_still(read, start, count):
    found = read(table("date", map(str, range(start, start + count))))
    assert found.index.tolist() == pd.date_range("1899-12-30", periods=start + count)[start:].tolist()


FISCAL = pd.date_range("2010-04", periods=40, freq="MS")


@pytest.mark.parametrize("order", [1, -1])
def test_years_that_begin_in_another_month(read, order):
    first, times = [t.year - (t.month < 4) for t in FISCAL], FISCAL.tolist()[::order]

    def content(head, labels):
        return table(f"{head},Month", [f"{label},{t:%b}" for label, t in zip(labels, FISCAL, strict=True)][::order])

    assert read(content("Year", [f"{x}-{x - 1999}" for x in first])).index.tolist() == times
    assert read(content("Water year", [x + 1 for x in first])).index.tolist() == times
    assert read(content("Fiscal year", first), year_named_for="start").index.tolist() == times
    with pytest.warns(dq.FitWarning, match="year_named_for='start'"):
        assert read(content("Fiscal year", [x + 1 for x in first])).index.tolist() == times


def test_weeks_under_another_year(read):
    for times in (MONDAYS, MONDAYS + pd.Timedelta(days=6)):
        assert read(table("year,week", written(times, "%Y,%V"))).index.tolist() == MONDAYS.tolist()
    season = [t.isocalendar().year - (t.week < 41) for t in MONDAYS]
    cells = [f"{x}/{x + 1},{t.week}" for x, t in zip(season, MONDAYS, strict=True)]
    assert read(table("Season,Week", cells)).index.tolist() == MONDAYS.tolist()


@pytest.mark.parametrize(
    ("times", "form", "message"),
    [
        (QUARTERS, "%Y-0%q", "time_format='%Y-%q'"),
        (DAYS[:10], "%b %d", "add their year"),
        (pd.date_range("2015", "2062", freq="YS"), "%d-%b-%y", "century=2000"),
    ],
)
def test_numbers_that_may_be_other_parts_are_a_doubt(read, times, form, message):
    with pytest.warns(dq.FitWarning, match=message):
        read(table("date", written(times, form)))


def test_formats_of_quarters_and_faulty_ones(read):
    content = table("date", written(QUARTERS, "%Y-0%q"))
    assert read(content, time_format="%Y-%q").index.tolist() == QUARTERS.tolist()
    for form in ("%Y-%m-%m", "ymd"):
        with pytest.raises(dq.InputError, match="time_format="):
            read(content, time_format=form)


def test_hours_that_end_their_periods_are_summed_in_their_own_day(read):
    content = table("date,hour", [f"{t:%F},{t.hour + 1}" for t in HOURS[:96]])
    expected = pd.Series(np.arange(96) % 7 + 0.5, HOURS[:96]).resample("D").sum().to_dict()
    assert read(content, resample="D", aggregate="sum")["flow"].to_dict() == expected
    options = {"model": dq.Trend(1, sd=1), "likelihood": "normal", "scale": 9, "resample": "D", "aggregate": "sum"}
    assert dq.fit(read(content)["flow"], **options).y.to_dict() == expected
    for data, names in (
        (read(content), {}),
        (read(content).assign(id="a"), {"id_column": "id", "value_column": "flow"}),
    ):
        assert dq.fit_panel(data, **options, **names).smoothed()["time"].tolist() == list(expected)


def test_the_letters_of_a_zone(read):
    times = pd.date_range("2021-10-29", periods=90, freq="h", tz="Europe/London")
    assert read(table("time", written(times, "%F %R %Z")), timezone="Europe/London").index.tolist() == times.tolist()
    assert read(table("time", written(times, "%a %b %d %Y %T GMT%z (British Time)"))).index.tolist() == times.tolist()
