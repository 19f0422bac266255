"""Any series in any layout is read back, and any damage gives a result or an `InputError`."""

import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from babel.dates import format_date
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dqlm_jax as dq
from dqlm_jax.cli.config import from_file
from dqlm_jax.io.reader import grid

many = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])


def named(language, pattern):
    return lambda time: format_date(time, pattern, language)


def since(origin, unit):
    return lambda time: str((time - pd.Timestamp(origin)) // pd.Timedelta(1, unit))


BY_DAY = [
    *({"date": form} for form in ("%F", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%b %d, %Y")),
    {"Datum": named("de", "d. MMMM y")},
    {"Date": since("1899-12-30", "D")},
    {"YEAR": "%Y", "MO": "%m", "DY": "%d"},
    {"day": "%d", "month": "%b", "year": "%Y"},
    {"year": "%Y", "doy": "%j"},
]
WRITINGS = {
    "D": BY_DAY,
    "B": BY_DAY,
    "W-MON": [{"date": "%F"}, {"week": "%G%V"}, {"week": "%G-W%V"}, {"Year": "%G", "Week": "%V"}],
    "MS": [
        {"month": form} for form in ("%Y-%m", "%b-%y", "%Y%m", "%m/%Y", named("es", "MMMM y"), named("pl", "LLL y"))
    ],
    "3h": [
        *({"time": form} for form in ("%F %T", "%Y%m%d%H", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M")),
        {"timestamp": since("1970", "ms")},
        {"Date": "%F", "Time": "%H.%M.%S"},
        {"yr": "%Y", "mo": "%m", "dy": "%d", "hr": "%H"},
    ],
}


def random_file(seed):
    """The bytes of a file, and the series that it holds."""
    rng = np.random.default_rng(seed)

    def one(*choices):
        return choices[rng.integers(len(choices))]

    step = one(*WRITINGS)
    start = pd.Timestamp("1985") + pd.Timedelta(days=int(rng.integers(9000)))
    times = pd.date_range(start, periods=int(rng.integers(120, 160)), freq=step)
    times = times.delete(rng.integers(1, 100, one(0, 5)))
    values = (rng.normal(one(0, 10), 1, len(times)) * one(1, 1000)).round(2)
    values[rng.integers(0, len(times), one(0, 2, 30))] = np.nan
    separator, quoting = one(",", ";", "\t", "|", " "), one(False, True)
    decimal, grouping, missing = one(".", ","), one("", ","), one("", "NA", "n/a", "NaN", "MM", "Ice", "***", "#N/A")
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    columns = {
        name: [form(time) if callable(form) else time.strftime(form) for time in times]
        for name, form in one(*WRITINGS[step]).items()
    }
    name = one("flow", "Débit moyen", "PM2.5", "T (°C)")
    others = {name: [missing if np.isnan(x) else f"{x:{grouping}.2f}".translate(marks) for x in values]}
    others |= one({}, {"site": ["Upper Mill"] * len(times)}, {"checked": rng.integers(0, 900, len(times)).astype(str)})
    others = dict(one(list, lambda items: list(items)[::-1])(others.items()))
    columns = one(columns | others, others | columns)
    rows = [list(row) for row in zip(*columns.values(), strict=True)][:: one(1, -1)]
    total = [
        f"{np.nansum(values):.2f}".translate(marks) if own == name else "Total" * (own not in others) for own in columns
    ]

    def line(cells):
        return separator.join(
            f'"{x}"' if quoting or separator in x or (separator == " " and not x) else x for x in cells
        )

    above = one(
        [], ["Made-up readings", ""], ["# made up", "#"], [line(["Station", "Ollerby"]), line(["Height", "31"])]
    )
    units = one([], [line(["[m]" if own in others else "[-]" for own in columns])])
    below = one([], ["", "Source: nobody"], [line(total)])
    text = one("\n", "\r\n", "\r").join([*above, line(columns), *units, *map(line, rows), *below]) + one("", "\n")
    data = text.encode(one("utf-8", "utf-8-sig", "utf-16", "utf-16-be" if "ź" in text else "cp1252"))
    return one(bytes, gzip.compress)(data), pd.Series(values, times, name=name)


@many
@given(st.integers(0, 10**9), st.booleans())
def test_a_random_series_in_a_random_layout(read, seed, as_if_large):
    data, series = random_file(seed)
    with pytest.MonkeyPatch.context() as patch:
        if as_if_large:
            for name, value in {"HEAD": 40, "TAIL": 8, "_PIECE": 700}.items():
                patch.setattr(grid, name, value)
        found = read(data)[series.name].sort_index()
    assert found.index.tz_localize(None).tolist() == series.index.tolist()
    np.testing.assert_array_equal(found.to_numpy(), series.to_numpy())


@pytest.mark.parametrize("piece", [1 << 22, 500])
def test_numbers_keep_their_last_digit(read, monkeypatch, piece):
    monkeypatch.setattr(grid, "_PIECE", piece)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)) / 1000, columns=["a", "b"])
    table.iloc[::50, 0] = np.nan
    for options in ({}, {"sep": ";", "decimal": ","}):
        np.testing.assert_array_equal(read(table.to_csv(index=False, **options)), table)


@pytest.mark.parametrize("line", range(60, 66))
def test_a_long_row_is_named_wherever_a_piece_begins(read, monkeypatch, line):
    for name, value in {"HEAD": 20, "TAIL": 5, "_PIECE": 40}.items():
        monkeypatch.setattr(grid, name, value)
    rows = ["year,v", *(f"{1900 + k},1.5" + ",7" * (k + 2 == line) for k in range(100))]
    with pytest.raises(dq.InputError, match=f"Line {line} .* 3 cells"):
        read("\n".join(rows))


FRAME = pd.DataFrame(
    {"flow": np.random.default_rng(0).gamma(3, size=60).round(3), "site": "a"},
    pd.date_range("2020-01-01", periods=60, name="date"),
)
CONFIG = '[data]\npath = "a.csv"\nna_values = [-9]\n\n[[model]]\nkind = "trend"\n\n[fit]\nquantiles = [0.5]\n'


def saved(path, sealed=True):
    dq.fit(FRAME["flow"], dq.Trend(1, sd=1), quantiles=0.5, method="filter", scale=1).save(path)
    path.write_bytes(path.read_bytes()[: None if sealed else -24])


WRITERS = {
    **{f"a.csv{end}": FRAME.to_csv for end in ("", ".gz", ".bz2", ".xz", ".zip")},
    "utf16.txt": lambda path: FRAME.to_csv(path, sep=";", decimal=",", date_format="%d %b %y %R", encoding="utf-16"),
    "spaces.txt": lambda path: path.write_text(FRAME.reset_index().to_string(index=False)),
    "a.xlsx": FRAME.to_excel,
    "a.parquet": FRAME.to_parquet,
    "classic.nc": lambda path: FRAME[["flow"]].to_xarray().to_netcdf(path, engine="scipy"),
    "a.nc": lambda path: FRAME[["flow"]].to_xarray().to_netcdf(path, engine="h5netcdf"),
    "a.zarr": lambda path: FRAME[["flow"]].to_xarray().to_zarr(path, consolidated=False),
    "a.toml": lambda path: path.write_text(CONFIG),
    "fit.nc": saved,
    "unsealed.nc": lambda path: saved(path, False),
}
OPENERS = {"a.toml": lambda path: from_file(path, None, None, None), "fit.nc": dq.load, "unsealed.nc": dq.load}


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, size = rng.integers(len(data) + 1), rng.integers(1, 40)
        changes = [bytes(size), rng.bytes(size), b"", data[at : at + size] * 2, b'",\n;#-'[size % 6 :][:1]]
        change = changes[kind := rng.integers(len(changes))]
        data[at : at + (size if kind < 4 else 1) + (len(data) if rng.random() < 0.05 else 0)] = change
    return data


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_damage_gives_a_result_or_an_input_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    parts = {part: part.read_bytes() for part in sorted(path.rglob("*")) if part.is_file()} or {path: path.read_bytes()}
    opener, refused, rng = OPENERS.get(name, dq.read_table), 0, np.random.default_rng(0)
    opener(path)
    for _ in range(10 if name in ("a.nc", "unsealed.nc", "fit.nc") else 50):  # each of those may start a process
        part = list(parts)[rng.integers(len(parts))]
        part.write_bytes(damaged(parts[part], rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dq.FitWarning)
            try:
                opener(path)
            except dq.InputError:
                refused += 1
        part.write_bytes(parts[part])
    assert refused


def test_a_heap_that_hangs_the_hdf5_library_is_refused(tmp_path):
    """An object of no size in the global heap makes its reader loop for ever."""
    WRITERS["a.nc"](path := tmp_path / "a.nc")
    data = bytearray(path.read_bytes())
    heap = data.index(b"GCOL")
    data[heap + 16 : heap + 32] = bytes(16)
    path.write_bytes(data)
    command = [sys.executable, "-m", "dqlm_jax", "inspect", path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "is damaged" in done.stderr


def test_a_saved_fit_with_one_digit_changed_is_refused_and_one_that_was_edited_is_not(tmp_path):
    import h5netcdf

    saved(path := tmp_path / "fit.nc")
    shutil.copy(path, edited := tmp_path / "edited.nc")
    with h5netcdf.File(edited, "r+") as file:
        file.attrs["title"] = "mine"
    assert dq.load(edited).y.tolist() == FRAME["flow"].tolist()
    path.write_bytes(path.read_bytes().replace(b'"quantiles": [0.5]', b'"quantiles": [0.9]'))
    with pytest.raises(dq.InputError, match="damaged"):
        dq.load(path)
    saved(path)
    assert dq.load(path).quantiles == (0.5,)


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: bz2.compress(data[: 10**6], 1) * 60, zipped, bytes])
def test_text_past_the_limit_is_refused_in_little_memory(tmp_path, monkeypatch, pack):
    monkeypatch.setenv("DQLM_MAX_FILE_MB", "5")
    (path := tmp_path / "a.csv").write_bytes(pack(b"2020-01-01 00:00:00,12.25,0.5\n" * 2_000_000))
    tracemalloc.start()
    with pytest.raises(dq.InputError, match=r"limit of 5 MB.*DQLM_MAX_FILE_MB"):
        dq.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6  # of 60 MB


def test_other_formats_past_the_limit_are_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(dq.InputError, match="limit of 250,000,000 cells"):
        dq.read_table(tmp_path / "a.xlsx")
    monkeypatch.setenv("DQLM_MAX_FILE_MB", "1")
    zeros = xr.Dataset({"y": ("time", np.zeros(300_000))})
    zeros.to_dataframe().to_parquet(tmp_path / "a.parquet")
    zeros.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"y": {"zlib": True}})
    zeros.to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "a.xz").write_bytes(lzma.compress(b"1\n" * 100_000))
    for name in ("a.parquet", "a.nc", "a.zarr", "a.xz"):
        with pytest.raises(dq.InputError, match="unpacks to more than the limit"):
            dq.read_table(tmp_path / name)
