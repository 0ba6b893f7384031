"""Keep users' text as text in LaTeX and spreadsheets. HTML has `html.escape`."""

import re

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
# What pdfLaTeX has no font for: all but Latin letters and common punctuation.
_NOT_LATIN = re.compile("[^\x00-\u017f–—‘’“”…€]+")
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?|-inf")


def latex(text: str) -> str:
    """Escape text for LaTeX. Other scripts than Latin show as code points under pdfLaTeX."""

    def guarded(run: re.Match[str]) -> str:
        points = "".join(f"(U+{ord(character):04X})" for character in run[0])
        return rf"\ifdefined\Umathcode {run[0]}\else {points}\fi{{}}"

    return _NOT_LATIN.sub(guarded, text.translate(_LATEX))


def spreadsheet(text: str) -> str:
    """Put an apostrophe before CSV text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text.strip())
    return f"'{text}" if risky else text
