"""Keep users' text as text in LaTeX and spreadsheets. HTML has `html.escape`."""

import re
import unicodedata

_MATH = r"\alpha \beta \gamma \delta \sigma - \rightarrow \leq \geq"
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a line break, LaTeX would read either as an argument of the break.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
        "\r": " ",
        **{
            symbol: rf"\ensuremath{{{math}}}"
            for symbol, math in zip("αβγδσ−→≤≥", _MATH.split(), strict=True)
        },
    }
)
_NOT_ASCII = re.compile("[^\t -~]+")
# What pdfLaTeX sets in any document, and what it sets only with the font encoding T1.
_ALWAYS = re.compile("[\xa0-\u017f–—‘’“”…€†ȘșȚț]")
_NEEDS_T1, _NEVER = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų", "ĦħĸĿŀŉŦŧſ"
_STAND_INS = dict(
    zip(
        "«»ÐÞðþŊŋĸŉƏəʻʼ",
        ["``", "''", "D", "Th", "d", "th", "Ng", "ng", "q", "'n", "E", "e", "`", "'"],
        strict=True,
    )
)
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?|-inf")


def latex(text: str) -> str:
    """Escape text for LaTeX.

    pdfLaTeX gets a Latin letter without the marks that it lacks, and other scripts as code points.
    """

    def guarded(run: re.Match[str]) -> str:
        plain = "".join(map(_for_pdflatex, run[0]))
        return plain if plain == run[0] else rf"\ifdefined\Umathcode {run[0]}\else {plain}\fi{{}}"

    printable = re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text))
    return _NOT_ASCII.sub(guarded, printable.translate(_LATEX))


def _for_pdflatex(character: str) -> str:
    if character in _NEEDS_T1:
        has_t1 = r"\ifcsname\encodingdefault\string\k\endcsname"
        return rf"{has_t1} {character}\else {_simplified(character)}\fi{{}}"
    return character if _is_safe(character) else _simplified(character)


def _is_safe(character: str) -> bool:
    return bool(_ALWAYS.match(character)) and character not in _NEEDS_T1 + _NEVER


def _simplified(character: str) -> str:
    """Return a letter with its first mark if pdfLaTeX has that, else bare, else its code point."""
    first_mark = unicodedata.normalize("NFC", unicodedata.normalize("NFD", character)[:2])
    if _is_safe(first_mark[0]):
        return first_mark[0]
    if character in _STAND_INS or unicodedata.combining(character):
        return _STAND_INS.get(character, "")
    name = re.fullmatch(
        r"LATIN (\w+) L\w+ (?:\w+ )??([A-Z]{1,2})(?: WITH .*)?", unicodedata.name(character, "")
    )
    if name is None:
        return f"(U+{ord(character):04X})"
    return name[2] if name[1] == "CAPITAL" else name[2].lower()


def spreadsheet(text: str) -> str:
    """Put an apostrophe before CSV text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text.strip())
    return f"'{text}" if risky else text
