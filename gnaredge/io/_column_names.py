"""The role that a column's name suggests, and the two nodes in the name of an edge."""

import ast
import itertools
import re
import unicodedata
from functools import lru_cache

from gnaredge._data.pairs import ARROW
from gnaredge.io._cells import to_text

# Without accents, in the languages whose months are read.
_WORDS = {
    "source": "source src from origin orig payer sender exporter exporting lender creditor seller "
    "supplier reporter declarant start departure dep pickup pulocation "
    "origine depart provenance exportateur expediteur von quelle herkunft abgang abfahrt abflug "
    "absender exporteur origen salida desde procedencia exportador partenza provenienza mittente "
    "esportatore origem partida remetente van herkomst oorsprong vertrek afzender",
    "target": "target tgt dst to destination dest payee receiver recipient importer importing "
    "borrower debtor buyer customer partner end arrival arr dropoff dolocation "
    "arrivee vers importateur destinataire partenaire nach ziel ankunft empfanger importeur "
    "destino llegada hasta hacia importador arrivo destinazione destinatario importatore chegada "
    "naar bestemming aankomst vestiging ontvanger",
    "date": "date dates time period periods timestamp datetime yearmonth yyyymm datum fecha "
    "periode perioden periodo zeit zeitraum",
    "year": "year yr jahr annee ano anno jaar",
    "month": "month mon mth monat mois mes mese maand",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "week": "week wk woche semaine semana settimana",
    "day": "day tag jour dia giorno dag",
    "value": "value values amount flow flows weight count volume wert betrag valeur montant valor "
    "valore waarde",
}
_ROLE_OF = {word: role for role, words in _WORDS.items() for word in words.split()}
# German and Dutch join the role to the kind of place.
_COMPOUND = re.compile(
    r"\b(herkunft|abgang|abfahrt|abflug|ankunft|start|ziel|herkomst|vertrek|aankomst|bestemming)s?"
    r"(land|ort|hafen|flughafen|bahnhof|station|kreis|region|gemeinde|stadt|haven|plaats|gemeente)\b"
)
_CODE = re.compile(
    r"(?:.* )?(?:id|uuid|code|key|ref|zip|postcode|flag|status|lat|latitude|lng|lon|longitude"
    r"|(?:trip|ride|bike|order|user|row|record|event|transaction|invoice|flight|vehicle|serial|tail"
    r"|account|ticket|booking) ?(?:id|no|nr|num|number))"
    r"|(?:id|code|cod) .*|k|product|commodity|sector|industry|(?:hs|cn|sitc|nace|naics|sic) ?\d*"
)
_WHOLE = {"t": "date", "i": "source", "j": "target", "o": "source", "d": "target"}
_WHOLE |= {"node1": "source", "node2": "target", "iso3o": "source", "iso3d": "target"}
_WHOLE |= {"isoo": "source", "isod": "target", "v": "value"}
# A census names the ends of a move by when one lived there.
_RESIDENCES = dict.fromkeys(("previous", "prior", "former", "last", "ago"), "source")
_RESIDENCES |= dict.fromkeys(("current", "present", "next"), "target")
_NUMBERING = re.compile(
    r"|#|id|index|no\.?|nr\.?|row|row ?(?:id|number|no\.?)|unnamed: ?\d+|\.{3}1"
)
_ARROWS = ("-->", "<->", ARROW, "→", "⟶", "➔", "↔", "=>", " > ", " to ", " - ", " – ", "--", "|")
_ESCAPE = r"""\\(?:[\\'"nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})"""
_END = rf""" ?('(?:[^'\\]|{_ESCAPE})*'|"(?:[^"\\]|{_ESCAPE})*"|[^,'" ][^,'"]*)"""
_TUPLE = re.compile(rf"\({_END},{_END}\)")

# These three are sought in the words of a name or a cell, joined by spaces.
IMPORTS = re.compile(
    r"\b(?:(?:re)?import(?:s|e|ed|en|a[tczç]\w+)?|arrivals?|inflows?|inbound|inward|i[mn] ?migra\w+"
    r"|einfuhr\w*|invoer)\d*\b|^imp$|^tmg | arr$"
)
MULTIPLIER = re.compile(r"\bunit mult")
UNITS = re.compile(
    r"\b(?:units?|uom|currency|curr?|ccy|scale|scalar factor|power code|multiplier|\w*einheit"
    r"|wahrung|unidad|moneda|unite|devise|eenheid|valuta)\b"
)
MARGIN = re.compile(r"\W*(?:moe|se|(?:margin.?of|standard).?error)\b.*|.*[ _]moe", re.IGNORECASE)
TIME_ROLES = frozenset({"date", "year", "month", "quarter", "week", "day"})


@lru_cache(maxsize=1024)
def words_of(name: str) -> tuple[str, ...]:
    """Split a name such as "PayerSIC_2" into lower-case words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced.lower()))
    return tuple(re.findall(r"[^\W_]+", _COMPOUND.sub(r"\1 \2", plain)))


def roles_of(name: str) -> set[str]:
    """Return the roles that the words of a column's name suggest."""
    words = words_of(name)
    if role := _WHOLE.get("".join(words)):
        return {role}
    if "residence" in words:
        ends = {_RESIDENCES[word] for word in words if word in _RESIDENCES}
        if len(ends) == 1:
            return ends
    # Within a name, the Dutch "van" and the German "von" mean "of".
    inner = {"van", "von"}.intersection(words[1:-1]) if {"naar", "nach"}.isdisjoint(words) else ()
    return {_ROLE_OF[word] for word in words if word in _ROLE_OF and word not in inner}


def roles_in_order(name: str) -> list[str]:
    """Return the roles of a name's words, as they come: the first of "to \\ from" is the target."""
    roles = roles_of(name)
    return [_ROLE_OF[word] for word in words_of(name) if _ROLE_OF.get(word) in roles] or list(roles)


def qualifier(name: str) -> tuple[str, ...]:
    """Return the words that suggest no role: ("city",) for "origin_city"."""
    words = words_of(name)
    return () if "".join(words) in _WHOLE else tuple(w for w in words if w not in _ROLE_OF)


def is_code(name: str) -> bool:
    """Tell whether a column so named identifies something, so that its numbers are no amounts."""
    return _CODE.fullmatch(" ".join(words_of(name))) is not None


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
            # Codes of one shape, such as DE_EDDF_ES_LEMD, part in the middle.
            if arrow and len(ends) == 4 and list(map(len, ends[:2])) == list(map(len, ends[2:])):
                ends = [mark.join(ends[:2]), mark.join(ends[2:])]
            return (ends[0], ends[1]) if len(ends) == 2 and all(ends) else None
    return None


def without_affixes(edges: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Drop what stands before or after every edge's name, as in "Flow: A > B [kt]".

    It goes if more nodes then meet, or if it is plainly a label or a unit.
    """
    sources, targets = ({pair[end] for pair in edges if pair[1]} for end in (0, 1))
    before = _common_start(sources)
    after = _common_start({name[::-1] for name in targets})[::-1]
    prefixes = ["", *(before[: m.end()] for m in re.finditer(r"[\W_]+", before[:100]))]
    suffixes = ["", *(after[m.start() :] for m in re.finditer(r"[\W_]+", after[:100]))]

    def merit(affixes: tuple[str, str]) -> tuple[int, int]:
        prefix, suffix = affixes
        starts = {name.removeprefix(prefix) for name in sources}
        ends = {name.removesuffix(suffix) for name in targets}
        if "" in starts | ends:
            return -1, 0
        label = prefix.endswith(": ") and not any(": " in name for name in targets)
        unit = re.fullmatch(r" ?\[.*\]", suffix) and not any("[" in name for name in sources)
        # One node in common may be chance, as for New York and York.
        shared = len(starts & ends)
        return shared if shared > 1 or affixes == ("", "") else 0, label + bool(unit)

    prefix, suffix = max(itertools.product(prefixes, suffixes), key=merit)
    return [(source.removeprefix(prefix), target.removesuffix(suffix)) for source, target in edges]


def _common_start(names: set[str]) -> str:
    first, last = min(names, default=""), max(names, default="")
    return first[: next((i for i, c in enumerate(first) if c != last[i]), len(first))]


def _split_tuple(name: str) -> tuple[str, str] | None:
    if (match := _TUPLE.fullmatch(name.replace("\0", ""))) is None:
        return None
    source, target = (
        to_text(ast.literal_eval(end) if end[0] in "'\"" else end) for end in match.groups()
    )
    return (source, target) if source and target else None
