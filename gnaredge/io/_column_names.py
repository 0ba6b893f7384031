"""The role that a column's name suggests, and the two nodes in the name of an edge."""

import ast
import re
from functools import lru_cache

from gnaredge._data.pairs import ARROW
from gnaredge.io._cells import to_text

_WORDS = {
    "source": "source src from origin orig origen origine payer sender exporter exporting lender "
    "creditor seller supplier reporter start departure dep pickup von quelle herkunft",
    "target": "target tgt dst to destination dest destino payee receiver recipient importer "
    "importing borrower debtor buyer customer partner end arrival arr dropoff nach ziel",
    "date": "date dates time period periods timestamp datetime yearmonth yyyymm datum fecha "
    "periode période periodo período zeit zeitraum",
    "year": "year yr jahr année annee año ano anno jaar",
    "month": "month mon mth monat mois mes mês mese maand",
    "quarter": "quarter qtr quartal trimestre",
    "week": "week wk woche semaine semana",
    "day": "day tag jour día dia",
    "value": "value values amount flow flows weight count volume wert betrag valeur montant valor",
}
_ROLE_OF = {word: role for role, words in _WORDS.items() for word in words.split()}
_WHOLE = {"t": "date", "i": "source", "j": "target", "o": "source", "d": "target"}
_WHOLE |= {"node1": "source", "node2": "target", "iso3o": "source", "iso3d": "target"}
_WHOLE |= {"isoo": "source", "isod": "target"}
_NUMBERING = re.compile(
    r"|#|id|index|no\.?|nr\.?|row|row ?(?:id|number|no\.?)|unnamed: ?\d+|\.{3}1"
)
_ARROWS = ("-->", "<->", ARROW, "→", "⟶", "➔", "↔", "=>", " > ", " to ", " - ", " – ", "--", "|")
_ESCAPE = r"""\\(?:[\\'"nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})"""
_END = rf""" ?('(?:[^'\\]|{_ESCAPE})*'|"(?:[^"\\]|{_ESCAPE})*"|[^,'" ][^,'"]*)"""
_TUPLE = re.compile(rf"\({_END},{_END}\)")

TIME_ROLES = frozenset({"date", "year", "month", "quarter", "week", "day"})


@lru_cache(maxsize=1024)
def words_of(name: str) -> tuple[str, ...]:
    """Split a name such as "PayerSIC_2" into lower-case words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    return tuple(re.findall(r"[^\W_]+", spaced.lower()))


def roles_of(name: str) -> set[str]:
    """Return the roles that the words of a column's name suggest."""
    words = words_of(name)
    if role := _WHOLE.get("".join(words)):
        return {role}
    return {_ROLE_OF[word] for word in words if word in _ROLE_OF}


def qualifier(name: str) -> tuple[str, ...]:
    """Return the words that suggest no role: ("city",) for "origin_city"."""
    words = words_of(name)
    return () if "".join(words) in _WHOLE else tuple(w for w in words if w not in _ROLE_OF)


def has_arrow(name: str) -> bool:
    """Tell whether a name is surely an edge, unlike "Value - GBP" or "from A to B"."""
    return re.search(r"[-=]>|[→⟶➔↔]|^\(.*,.*\)$", name[:1000]) is not None


def is_numbering(name: str) -> bool:
    """Tell whether a column so named would only number the rows."""
    return _NUMBERING.fullmatch(name.lower()) is not None


def split_edge(name: str, arrow: str | None) -> tuple[str, str] | None:
    """Return the two nodes of "A->B" or "('A', 'B')", or None if `name` is not an edge."""
    if name.startswith("(") and name.endswith(")") and len(name) < 1000 and "," in name:
        return _split_tuple(name)
    for mark in (arrow,) if arrow else _ARROWS:
        if mark in name:
            ends = [end.strip() for end in name.split(mark)]
            return (ends[0], ends[1]) if len(ends) == 2 and all(ends) else None
    return None


def _split_tuple(name: str) -> tuple[str, str] | None:
    if (match := _TUPLE.fullmatch(name.replace("\0", ""))) is None:
        return None
    source, target = (
        to_text(ast.literal_eval(end) if end[0] in "'\"" else end) for end in match.groups()
    )
    return (source, target) if source and target else None
