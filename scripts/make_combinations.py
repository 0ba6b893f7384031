"""Write the manual's table of what combines with what, from the table of estimators."""

import re
from pathlib import Path

from gnaredge._estimation.estimators import ESTIMATORS, MODEL_REFUSALS

PAGE = Path(__file__).parents[1] / "docs" / "model.md"
_TABLE = re.compile(r"(?<=<!-- scripts/make_combinations.py -->\n\n).*?(?=\n#)", re.DOTALL)


def table() -> str:
    """Return a row for each combination that some estimator refuses, then the numbered reasons."""
    refusals = [*MODEL_REFUSALS, *(each for row in ESTIMATORS for each in row.refusals)]
    refusals = list(dict.fromkeys(refusals))
    calls = [", ".join(f'`{k}="{v}"`' for k, v in row.arguments.items()) for row in ESTIMATORS]
    rows = [["The model has", *(call or "The default" for call in calls)]]
    rows.append(["---"] * len(rows[0]))
    combinations = {(*each.features, one) for each in refusals for one in each.alternatives}
    for features in sorted(combinations, key=lambda each: (len(each), each)):
        rows.append([re.sub(r"(\w+)='(\w+)'", r'`\1="\2"`', " and ".join(features))])
        for row in ESTIMATORS:
            found = [each for each in (*MODEL_REFUSALS, *row.refusals) if each.found_in(features)]
            rows[-1].append(f"no ({refusals.index(found[0]) + 1})" if found else "yes")
    reasons = (each.reason[0].upper() + each.reason[1:] for each in refusals)
    return "".join(
        [
            *(f"| {' | '.join(row)} |\n" for row in rows),
            "\n",
            *(f"{number}. {reason}.\n" for number, reason in enumerate(reasons, 1)),
        ]
    )


def page() -> str:
    """Return the page with today's table in it."""
    return _TABLE.sub(lambda _: table(), PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
