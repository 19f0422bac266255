"""Reading tables as people save them."""

import numpy as np
import pandas as pd
import pytest

import dqlm_jax as dq

DAYS, VALUES = pd.date_range("2020-03-10", periods=6), [1234.5, -2.25, np.nan, 1_000_000.0, 0.125, 17.0]


def text(separator=",", date="%Y-%m-%d", number="{}".format, missing="", head="date,débit"):
    cells = [
        (f"{day:{date}}", missing if np.isnan(value) else number(value))
        for day, value in zip(DAYS, VALUES, strict=True)
    ]
    return "\n".join(separator.join(row) for row in [head.split(","), *cells]) + "\n"


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "plain": text().encode(),
    "bom and crlf": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": text().replace("\n", "\r").encode(),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "cp1252": text().encode("cp1252"),
    "decimal commas": text(";", "%d.%m.%Y", lambda v: str(v).replace(".", ",")).encode(),
    "european thousands": text(";", "%d/%m/%y", european).encode(),
    "quoted thousands": text(",", "%m/%d/%Y", '"{:,}"'.format).encode(),
    "spaced thousands": text(";", number=lambda v: european(v).replace(".", "\u00a0").replace("-", "−")).encode(),
    "currency": text("|", "%d %b %Y", "${}".format).encode(),
    "title and footer": ("River flow,\nStation 12, daily\n\n" + text() + "\nSource: the agency,\n").encode(),
    "comments and empty rows": (
        "# exported 2020-04-01\n" + text().replace("\n2020-03-13", "\n\n,\n# gap\n2020-03-13")
    ).encode(),
    "units row": text().replace("débit\n", "débit\n,m³/s\n").encode(),
    "NA": text(missing="NA").encode(),
    "n/a and padding": text(" , ", missing="n/a").encode(),
    "aligned": text("   ", missing="NaN").encode(),
    "declared separator": ("sep=;\n" + text(";", "%Y%m%d")).encode(),
    "trailing separator": text().replace("\n", ",\n").encode(),
    "full-width digits": text(number=lambda v: str(v).translate({c: c + 0xFEE0 for c in range(45, 58)})).encode(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_the_same(tmp_path, name):
    (tmp_path / "a.csv").write_bytes(SPELLINGS[name])
    table = dq.read_table(tmp_path / "a.csv")
    assert list(table) == ["débit"] and table.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(table["débit"], VALUES)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "nc", "zarr"])
def test_typed_formats(tmp_path, suffix):
    frame, path = pd.DataFrame({"flow": VALUES}, DAYS.rename("date")), tmp_path / f"a.{suffix}"
    writers = {"xlsx": lambda: frame.to_excel(path, startrow=2), "parquet": lambda: frame.to_parquet(path)}
    writers |= {
        "nc": lambda: frame.to_xarray().to_netcdf(path),
        "zarr": lambda: frame.to_xarray().to_zarr(path, consolidated=False),
    }
    writers[suffix]()
    table = dq.read_table(path, na_values=[17])
    assert table.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(table["flow"], [*VALUES[:-1], np.nan])


def test_ambiguity_is_settled_by_the_column_or_refused(read):
    unclear = "d,v\n03/04/2020,1\n04/04/2020,2\n05/04/2020,3\n"
    with pytest.raises(dq.InputError, match=r"03/04/2020.*dayfirst=True or dayfirst=False"):
        read(unclear)
    assert read(unclear, dayfirst=False).index.month.tolist() == [3, 4, 5]
    assert read(unclear + "13/04/2020,4\n").index.month.tolist() == [4] * 4
    with pytest.raises(dq.InputError, match=r"1,250 at line 2.*decimal=','"):
        read("year\tv\n2000\t1,250\n2001\t2,500\n")
    assert read("year;v\n2000;1.120\n2001;963\n")["v"].tolist() == [1120, 963]
    assert read("v\n1,5\n2,25\n")["v"].tolist() == [1.5, 2.25]
    assert read("year,month,v\n2000,12,1\n2001,1,2\n").index[1] == pd.Timestamp("2001-01-01")
    autumn = "t,v\n" + "".join(f"2021-10-31 0{hour}:00,1\n" for hour in (0, 1, 1, 2))
    assert read(autumn, timezone="Europe/London").index.is_unique


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("date,v\n2020-01-01,1\n2020-01-02,2,5\n2020-01-03,1\n2020-01-04,1\n", "Line 3.*3 cells"),
        ("date,v\n2020-01-01,1\n2020-13-45,2\n2020-01-03,1\n", "'2020-13-45' at line 3"),
        ("date,v\n2020-01-01,1\n,2\n2020-01-03,1\n", "Line 3 has no time"),
        ("date,v\n2020-01-01,1\n2020-01-02,broken\n2020-01-03,1\n", r"'broken' at row 1 \(2020-01-02\)"),
    ],
)
def test_broken_tables_name_the_line(read, content, message):
    with pytest.raises(dq.InputError, match=message):
        dq.fit(read(content)["v"])
