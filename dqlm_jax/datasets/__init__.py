"""Four real series that ship with the package. docs/data.md gives their sources."""

from pathlib import Path

import pandas as pd

from dqlm_jax.base.errors import named

__all__ = ["coal", "nile", "path", "seattle", "ukgas"]


def path(name: str) -> Path:
    """The CSV file of a bundled data set.

    Args:
        name: "coal", "nile", "seattle" or "ukgas".

    Examples:
        >>> dq.datasets.path("nile").name
        'nile.csv'
    """
    return Path(__file__).with_name(
        named("data set", str(name).strip(" ."), ("coal", "nile", "seattle", "ukgas")) + ".csv"
    )


def nile() -> pd.Series:
    """Annual flow of the Nile at Aswan, 1871 to 1970, in 10⁸ m³. From Cobb (1978), via R's `datasets`.

    Examples:
        >>> dq.datasets.nile().shape
        (100,)
    """
    return pd.read_csv(path("nile"), index_col="year")["flow"]


def ukgas() -> pd.Series:
    """Quarterly UK gas use, 1960 to 1986, in million therms. From Durbin and Koopman (2001), via R's `datasets`.

    Examples:
        >>> dq.datasets.ukgas().shape
        (108,)
    """
    return pd.read_csv(path("ukgas"), index_col="date", parse_dates=True)["gas"]


def coal() -> pd.Series:
    """Yearly counts of British coal-mine disasters, 1851 to 1962. From Jarrett (1979), via R's `boot`.

    Examples:
        >>> dq.datasets.coal().shape
        (112,)
    """
    return pd.read_csv(path("coal"), index_col="year")["accidents"]


def seattle() -> pd.DataFrame:
    """Daily Seattle weather, 2012 to 2015: precipitation (mm), temp_max and temp_min (°C), and wind (m/s).

    Public-domain observations of the US National Oceanic and Atmospheric Administration, by way of vega-datasets.

    Examples:
        >>> dq.datasets.seattle().shape
        (1461, 4)
    """
    return pd.read_csv(path("seattle"), index_col="date", parse_dates=True)
