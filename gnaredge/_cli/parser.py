"""The commands and their flags. Each flag is the Python argument of the same name."""

import argparse
import difflib
import re
import shlex
from collections.abc import Iterable
from typing import Any, NoReturn

from gnaredge._tools.advice import Argument, Keyword, Message, PythonOnly
from gnaredge._version import __version__


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() and len(text) < 4 else text


def _header(text: str) -> int | bool:
    if text != "none" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a row from 0, or none, not {text!r}")
    return text != "none" and int(text)


def _words(text: str) -> list[str]:
    return [word for word in re.split(r"[,\s]+", text) if word]


def _transforms(text: str) -> list[str]:
    return [] if text == "none" else _words(text)


def _order(text: str) -> int | list[int]:
    words = _words(text)
    if not words or not all(re.fullmatch(r"-?\d+", word) for word in words):
        raise argparse.ArgumentTypeError(f"give a number or a list such as 1,2,12, not {text!r}")
    return int(words[0]) if len(words) == 1 and "," not in text else [int(w) for w in words]


def _effects(text: str) -> bool | str:
    if text not in ("period", "source", "target", "both"):
        raise argparse.ArgumentTypeError(f"give period, source, target or both, not {text!r}")
    return text == "period" or text


def _count_or_share(text: str) -> int | float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a count or a share, not {text!r}") from None


def _level(text: str) -> float:
    level = _count_or_share(text)
    if not 0.5 <= level < 1:
        raise argparse.ArgumentTypeError(f"give a coverage from 0.5 to below 1, not {text!r}")
    return level


class _Where(argparse.Action):
    """Gathers each COLUMN=CELL into the mapping that `read_flows` takes."""

    def __call__(self, parser: Any, namespace: Any, text: Any, option_string: Any = None) -> None:
        column, equals, cell = text.partition("=")
        if not (column and equals):
            raise argparse.ArgumentError(self, f"give COLUMN=CELL, as in unit=EUR, not {text!r}")
        namespace.where = namespace.where or {}
        namespace.where.setdefault(_column(column), []).append(cell)


def _flag(text: str, **settings: Any) -> dict[str, Any]:
    return {"help": text, **settings}


_SWITCH = {"action": "store_const", "const": True}
_TEXTS = {"action": "append", "metavar": "TEXT"}
_COLUMN = {"type": _column, "metavar": "COLUMN"}

READING = {
    "time": _flag("the periods; repeat it for a year and a month", action="append", **_COLUMN),
    "source": _flag(
        "the source nodes; repeat it for a state and a county", action="append", **_COLUMN
    ),
    "target": _flag("the target nodes, likewise", action="append", **_COLUMN),
    "value": _flag("the values, or the stem of columns such as flow2019", **_COLUMN),
    "where": _flag("keep only these rows; may be repeated", action=_Where, metavar="COLUMN=CELL"),
    "drop_nodes": _flag("a node to leave out, such as World; may be repeated", **_TEXTS),
    "layout": _flag("'matrix' for origins by destinations whose labels do not agree"),
    "edge_list": _flag("the edge of each row of a matrix of edges by periods", metavar="FILE"),
    "sheet": _flag("a sheet to read; may be repeated", action="append", type=_column),
    "header": _flag("the row of the column names, from 0, or 'none'", type=_header, metavar="ROW"),
    "sep": _flag("the character between cells"),
    "arrow": _flag("what lies between the nodes in an edge's name"),
    "encoding": _flag("the encoding of a text file"),
    "dayfirst": _flag("whether 01/02 is 1 February", action=argparse.BooleanOptionalAction),
    "decimal": _flag("the decimal mark, . or ,"),
    "na_values": _flag("a value to read as missing; may be repeated", **_TEXTS),
    "zero_values": _flag("a value to read as zero; may be repeated", **_TEXTS),
    "absent": _flag("an absent row is 'missing' (default) or 'zero'"),
    "repeats": _flag(
        "rows for one edge and period are an 'error' (default), to 'sum' or to 'count'"
    ),
    "freq": _flag("add records up by D, W, M, Q or Y"),
}
SELECTING = {
    "max_missing": _flag("drop edges with more gaps", type=_count_or_share, metavar="N"),
    "max_zeros": _flag("drop edges with more zeros", type=_count_or_share, metavar="N"),
}
SPARSIFYING = {
    "edges": _flag("keep this many leading edges", type=int, metavar="N"),
    "density": _flag("keep leading edges up to this density", type=float),
}
MODELING = {
    "lags": _flag("a number of lags, or a list such as 1,2,12 (default {lags})", type=_order),
    "stages": _flag(
        "stages of neighbours, for all lags or for each (default {stages})", type=_order
    ),
    "transform": _flag("steps in order, such as diff,scale", type=_transforms, action="extend"),
    "alpha": _flag("'global', 'edge' or 'shrunk' (default {alpha!r})"),
    "weights": _flag("learn neighbours' weights by 'size', 'correlation' or 'leadlag'"),
    "active": _flag("'observed': an edge is a neighbour only from its first value until it ends"),
    "trend": _flag("'n', 'c', 't' or 'ct' (default {trend!r})"),
    "seasonal": _flag("add seasonal dummies", **_SWITCH),
    "workdays": _flag("add the number of working days", **_SWITCH),
    "edge_effects": _flag("give each edge its own intercept", **_SWITCH),
    "time_effects": _flag(
        "absorb an effect for each period, or for each 'source', 'target' or 'both' in it",
        type=_effects,
        nargs="?",
        const=True,
        metavar="BY",
    ),
    "family": _flag("'gaussian' (default), or 'poisson' for counts and flows with zeros"),
    "log_constant": _flag(
        "a Poisson model's lags read log(y + C) (default: the smallest positive value)",
        type=float,
        metavar="C",
    ),
    "period": _flag("the length of the season, if the dates do not imply it", type=int),
}
CALENDAR = {
    "holidays": _flag(
        "a file of dates, dates such as 2024-12-25,2025-01-01, or a country such as US or DE-BY; "
        "for auto, or for --workdays"
    ),
}
EXOG = {
    "exog": _flag(
        "covariates, future ones too: a column of periods, any source and target, and one each",
        metavar="FILE",
    ),
}
ORDER = {"ic": _flag("choose the order up to --lags and --stages: {criteria}")}
ESTIMATING = {
    "loss": _flag("one of {losses} (default {loss})"),
    "method": _flag("one of {methods} (default {method}); the last two suit short samples"),
}
MODEL = MODELING | ORDER | ESTIMATING
COVARIANCE = {
    "cov_type": _flag("one of {cov_types} (default {cov_type}, for least squares)"),
    "cluster": _flag("cluster by one or two of {groups}", type=_words, metavar="A[,B]"),
    "maxlags": _flag("the bandwidth of Driscoll-Kraay errors", type=int, metavar="N"),
}
COMPARING = {
    "models": _flag("the rivals, such as ar,var,auto", type=_words, action="extend"),
    "origins": _flag("how many times to refit and forecast", type=int),
    "units": _flag("errors 'scaled' (default) or 'raw'"),
}
_FORECASTING = {
    "steps": _flag("periods to forecast (default 1)", type=int, default=1),
    "level": _flag("coverage of the intervals (default 0.95)", type=_level, default=0.95),
    "ended": _flag("'drop' (default) or 'forecast' the edges that have long had no value"),
}
_LATE = {"late": _flag("'nowcast' or 'ignore' the late cells (default: nowcast them for auto)")}
_JUDGING = {
    "periods": _flag("how many of the last periods to judge (default 1)", type=int),
    "by": _flag("judge each 'edge' (default), or each 'source', 'target' or 'node' as a whole"),
}
_SAVING = {"save": _flag("also save the fit, for update", metavar="FILE.gnar")}
_UPDATING = {
    "refit": _flag("estimate the coefficients again", **_SWITCH),
    "news": _flag("also print why the forecast of the next total moved", **_SWITCH),
}
_HORIZON = {"steps": _flag("score up to this many periods ahead (default 1)", type=int, default=1)}
_REPORTING = _FORECASTING | {
    "steps": _flag(
        "periods to forecast (default 1, with fans of up to a season)", type=int, default=1
    ),
    "origins": _flag("how many last periods to test the forecast on; 0 for none", type=int),
}
_ADVISABLE = READING | SELECTING | SPARSIFYING | MODEL | COVARIANCE | COMPARING
_ADVISABLE |= {"ended": _FORECASTING["ended"]} | _LATE | _JUDGING | CALENDAR | EXOG | _UPDATING
# Python arguments that take the value of a flag of another name.
_RENAMED = {"horizon": "steps", "maxlag": "lags", "maxstage": "stages", "groups": "cluster"}

_COMMANDS: dict[str, tuple[str, str, dict[str, dict[str, Any]]]] = {
    "fit": (
        "fit a model and print its summary",
        "a .txt, .html, .tex or .csv file for the summary, or a .gnar file for the saved fit",
        COVARIANCE,
    ),
    "forecast": (
        "forecast every edge with intervals; without model flags, the model is chosen for you",
        "a .csv, .tsv, .xlsx or .parquet file (default: CSV on standard output)",
        _FORECASTING | _LATE | _SAVING,
    ),
    "nowcast": (
        "estimate the cells that are late in the last periods, with intervals",
        "a .csv, .tsv, .xlsx or .parquet file (default: CSV on standard output)",
        {"level": _FORECASTING["level"]},
    ),
    "anomalies": (
        "list the last period's values, oddest first, given the past and the other edges",
        "a .csv, .tsv, .xlsx or .parquet file (default: CSV on standard output)",
        _JUDGING,
    ),
    "compare": (
        "score the model against AR, VAR and naive forecasts; without model flags, auto too",
        ".txt, .html or .tex for the summary; .csv, .tsv, .xlsx or .parquet for the table",
        COMPARING | _HORIZON,
    ),
    "report": (
        "write one HTML page: what will happen, whether to believe it, and what drives it",
        "the .html file (default: standard output)",
        COVARIANCE | _REPORTING,
    ),
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Let the command's own parser refuse a flag, since its help is the one that lists them."""
        parsed, unknown = super().parse_known_args(*args, **kwargs)
        if unknown:
            flags = re.findall(r"--[a-z-]+", self.format_usage())
            near = difflib.get_close_matches(unknown[0], flags, n=1)
            hint = f" (did you mean {near[0]}?)" if near else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return parsed, unknown

    def format_help(self) -> str:
        """Fill in each {field} now, so that only a command's own help waits for the model."""
        for action in self._actions:
            if action.help and "{" in action.help:
                action.help = action.help.format_map(model_defaults())
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gnaredge: error: {message}. See {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. A flag that is not given is None, which leaves Python's default."""
    parser = _Parser(
        prog="gnaredge", description="Fit and forecast time series on the edges of a network."
    )
    parser.add_argument("--version", action="version", version=f"gnaredge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit, forecast and compare on the bundled flight delays")
    for name, (purpose, output, own) in _COMMANDS.items():
        # Abbreviations would break when a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_files(command, "" if name == "compare" else ", or a saved fit")
        command.add_argument("-o", "--output", help=output)
        _add(command, own)
        _add(command.add_argument_group("model"), MODEL | CALENDAR | EXOG)
        _add_reading(command)
        _add(command.add_argument_group("choosing edges"), SELECTING | SPARSIFYING)
    _add_impute(commands)
    _add_update(commands)
    purpose = "show how a file is read, and the Python call that repeats it"
    command = commands.add_parser("inspect", help=purpose, description=purpose, allow_abbrev=False)
    _add_files(command, "")
    _add_reading(command)
    return parser


def _add_impute(commands: Any) -> None:
    purpose = "fill the holes of a panel, with intervals and a column that marks the estimates"
    command = commands.add_parser("impute", help=purpose, description=purpose, allow_abbrev=False)
    _add_files(command, "")
    command.add_argument("-o", "--output", help=_COMMANDS["forecast"][1])
    extend = _flag("also fill short runs at the start and the end of the sample", **_SWITCH)
    _add(command, {"level": _FORECASTING["level"], "period": MODELING["period"], "extend": extend})
    _add_reading(command)


def _add_update(commands: Any) -> None:
    purpose = "add new periods, late cells, revisions and new edges to a saved fit"
    command = commands.add_parser("update", help=purpose, description=purpose, allow_abbrev=False)
    command.add_argument("saved", metavar="SAVED", help="the saved fit")
    _add_files(command, "")
    command.add_argument("-o", "--output", help="the .gnar file to write (default: SAVED)")
    _add(command, _UPDATING | EXOG)
    _add(command.add_argument_group("reading (what is not given is detected)"), READING)


class _Files(argparse.Action):
    """Keeps the first file as `file`, and all of them as `files`."""

    def __call__(self, parser: Any, namespace: Any, files: Any, option_string: Any = None) -> None:
        namespace.file, namespace.files = files[0], files


def _add_files(command: argparse.ArgumentParser, others: str) -> None:
    text = f"CSV, Excel, Stata or Parquet flows, in files, a folder or a zip{others}"
    command.add_argument("file", metavar="FILE", nargs="+", action=_Files, help=text)


def _add_reading(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading (what is not given is detected)")
    _add(reading, READING | {"undirected": _flag("add (b, a) to (a, b)", **_SWITCH)})


def model_defaults() -> dict[str, Any]:
    """Return the model's defaults as the flags take them, and the names that options may have."""
    from gnaredge._estimation.cov_types import COV_NAMES, GROUPS
    from gnaredge._estimation.estimators import LOSSES, METHODS
    from gnaredge._model.specification import Specification
    from gnaredge.evaluation.order import CRITERIA

    spec = Specification()
    order = {"lags": max(spec.lags), "stages": max(spec.stages)}
    names = {"cov_types": COV_NAMES, "groups": GROUPS, "criteria": CRITERIA}
    names |= {"losses": LOSSES, "methods": METHODS}
    return vars(spec) | order | {key: ", ".join(words) for key, words in names.items()}


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named flags that were given."""
    values = vars(arguments)
    return {name: values[name] for name in names if values.get(name) is not None}


def flag_of(name: str) -> str:
    """Return the flag for a Python argument."""
    return "--" + name.replace("_", "-")


def as_flags(message: str) -> str:
    """Return a message with flags in place of the keyword arguments that it names."""
    if isinstance(message, PythonOnly):
        return as_flags(message.shell)
    if isinstance(message, Argument):
        name = _RENAMED.get(message, message)
        return flag_of(name) if name in _ADVISABLE | _FORECASTING else message
    if not isinstance(message, Message):
        return message
    return "".join(_as_flag(p) if isinstance(p, Keyword) else as_flags(p) for p in message.parts)


def _as_flag(keyword: Keyword) -> str:
    """Write a keyword argument as it is typed in a shell, or as Python if it has no flag."""
    name, value = keyword
    if keyword == ("directed", False):
        return "--undirected"
    if name == "header" and value is False:
        return "--header none"
    if name not in _ADVISABLE or (value is False and name != "dayfirst"):
        return str(keyword)
    if value is ... or isinstance(value, bool):
        return flag_of(name if value else f"no-{name}")
    words = _listed(value)
    if isinstance(value, dict):
        words = [f"{column}={cell}" for column, cells in value.items() for cell in _listed(cells)]
    elif _ADVISABLE[name].get("action") != "append":
        words = [",".join(words) or "none"]
    # After a space, argparse would take a word with a leading dash for a flag.
    return " ".join(
        flag_of(name) + ("=" if word.startswith("-") else " ") + shlex.quote(word) for word in words
    )


def _listed(value: object) -> list[str]:
    return list(map(str, value if isinstance(value, list | tuple) else [value]))


def _add(target: Any, flags: dict[str, dict[str, Any]]) -> None:
    for name, settings in flags.items():
        target.add_argument(flag_of(name), **settings)
