"""What --holidays and --exog name, as Python takes them."""

import re
from argparse import Namespace
from dataclasses import astuple
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from gnaredge._data.holidays import read_holidays
from gnaredge._data.panel import Panel
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.formula.long_table import Keys, LongTable
from gnaredge._tools.caveats import foreign_warnings
from gnaredge.errors import MissingExtraError, ReadError, SpecificationError
from gnaredge.forecast._forecaster import Forecaster

_COUNTRY = re.compile(r"([A-Z]{2,3})(?:-(\w+))?")
_ENDS = "source", "target"


def load(arguments: Namespace, saved: Forecaster | None = None) -> None:
    """Replace the two flags' texts by a tuple of days, and by a dict of Series and frames.

    A `saved` fit of a formula reads a long table itself, since its columns may hold categories.
    """
    if (text := getattr(arguments, "holidays", None)) is not None:
        arguments.holidays = read_holidays(_holidays(text))
    if (path := getattr(arguments, "exog", None)) is not None:
        table, regressors = _table(path, "--exog", header=0), saved and saved._regressors
        if regressors and isinstance(formula := regressors.design_info, Formula):
            keys = table.columns[0], *_ENDS
            named = table.rename(columns=dict(zip(keys, astuple(formula.keys), strict=True)))
            if long := [each for each in (table, named) if formula.keys.are_in(each)]:
                arguments.exog = long[0]
                return
        arguments.exog = _covariates(table)


def exog_for(arguments: Namespace, panel: Panel) -> Any:
    """Return the covariates, those by edge for the edges that were kept."""
    if not isinstance(exog := getattr(arguments, "exog", None), dict):
        return exog
    return {
        name: values
        if values.ndim == 1
        else values.loc[:, panel.edges.has(values.columns, "--exog")]
        for name, values in exog.items()
    }


def _holidays(text: str) -> Any:
    if text[:4].isdecimal() and not Path(text).is_file():
        return re.split(r"[,\s]+", text.strip())
    if Path(text).is_file() or not (country := _COUNTRY.fullmatch(text)):
        days = _table(text, "--holidays", header=None).iloc[:, 0].dropna().tolist()
        has_header = days and isinstance(days[0], str) and not re.search(r"\d", days[0])
        return days[1:] if has_header else days
    try:
        return import_module("holidays").country_holidays(country[1], country[2])
    except ImportError:
        raise MissingExtraError(
            "A country's holidays need a package: run pip install holidays. Or give --holidays a "
            "file of dates."
        ) from None
    except NotImplementedError as error:
        raise SpecificationError(
            f"--holidays {text}: {error}. Give a code such as US-CA."
        ) from None


def _covariates(table: pd.DataFrame) -> dict[str, Any]:
    time = table.columns[0]
    names = [name for name in table.columns[1:] if name not in _ENDS]
    if not names:
        raise ReadError("--exog needs the periods in its first column, and a column per covariate.")
    if not set(_ENDS) <= set(table.columns):
        return {name: table[name].set_axis(table[time]) for name in names}
    rows = LongTable(table, Keys(time, *_ENDS))
    return {name: rows.wide(name) for name in names}


def _table(name: str, flag: str, header: int | None) -> pd.DataFrame:
    path = Path(name).expanduser()
    if not path.is_file():
        raise ReadError(f"{flag} names {name}, and there is no such file.")
    # A node may be called NA.
    options = {"header": header, "keep_default_na": False, "na_values": [""]}
    try:
        with foreign_warnings():
            if path.suffix.lower() == ".parquet":
                table = pd.read_parquet(path)
                return table.reset_index() if any(table.index.names) else table
            if path.suffix.lower() == ".xlsx":
                return pd.read_excel(path, engine="calamine", **options)
            return pd.read_csv(path, sep="\t" if path.suffix.lower() == ".tsv" else ",", **options)
    except Exception as error:  # pandas, pyarrow and calamine each have their own errors.
        raise ReadError(
            f"{name} cannot be read ({error}). Give {flag} a UTF-8 .csv, .tsv, .xlsx or .parquet."
        ) from error
