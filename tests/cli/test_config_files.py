"""Configs as editors save them, and names as people type them."""

from pathlib import Path

import pandas as pd
import pytest
from cases import WALK, Y, assert_same

import dqlm_jax as dq
from dqlm_jax.cli.config import from_file

TEXT = '[data]\npath = "a.csv"\ncolumn = "{}"\n\n[output]\nhorizon = 3\n'


def loaded(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return from_file(tmp_path / "a.toml", None, None, None)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("débit °C", x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        ("průtok", "cp1250"),
        ("расход", "cp1251"),
    ],
)
def test_encodings_and_line_ends(tmp_path, name, encoding, end):
    assert loaded(tmp_path, TEXT.format(name).replace("\n", end).encode(encoding)).data.column == name


def test_text_that_was_pasted(tmp_path):
    pasted = "```toml\n" + TEXT.format("a\u00a0b").replace(" = ", "\u00a0= ") + "```\n"
    assert loaded(tmp_path, pasted).data.column == "a\u00a0b"
    with pytest.raises(dq.InputError, match=r"line 3.*straight quotes"):
        loaded(tmp_path, TEXT.replace('"{}"', "“flow”"))


@pytest.mark.parametrize("path", [r"C:\Users\me\a.csv", r"data\new.csv", r"data\flow.csv", "data\\"])
def test_backslashes(tmp_path, path):
    with pytest.raises(dq.InputError, match=r"line 2.*forward slashes"):
        loaded(tmp_path, TEXT.replace("a.csv", path))
    assert loaded(tmp_path, TEXT.replace('"a.csv"', f"'{path}'")).data.path == tmp_path / path
    assert loaded(tmp_path, TEXT.replace("a.csv", path.replace("\\", "\\\\"))).data.path == tmp_path / path


def test_a_message_spells_its_remedy_as_a_config_does(dqlm):
    pd.concat([Y, Y]).rename("flow").rename_axis("date").to_csv("a.csv")
    Path("a.toml").write_text(TEXT.format("flow"))
    assert 'aggregate = "mean" under [fit]' in dqlm("run", "a.toml", status=2).err
    Path("a.toml").write_text(TEXT.format('flow"\naggregate = "mean'))
    assert from_file(Path("a.toml"), None, None, None).fit == {"aggregate": "mean"}


def test_a_name_in_another_case_or_spacing(dqlm):
    table = pd.DataFrame({"Max Temp": Y, "wind_speed": Y**2, "Wind Speed": Y**3}).rename_axis("Obs Date")
    table.to_csv("a.csv")
    assert "--column 'Max Temp'" in dqlm("inspect", "a.csv", "--column", "max_temp", "--time", "obsdate").out
    assert "--column 'Wind Speed'" in dqlm("inspect", "a.csv", "--column", "wind speed").out
    assert "Unknown column" in dqlm("inspect", "a.csv", "--column", "windspeed", status=2).err
    assert dq.datasets.path("UK Gas") == dq.datasets.path("ukgas")
    one, other = (dq.fit(Y**2, WALK + dq.Regression(name, sd=0), X=table) for name in ("MAX TEMP", "Max Temp"))
    assert_same(one.smoothed(), other.smoothed())
