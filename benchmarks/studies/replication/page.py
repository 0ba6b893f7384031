"""The page of verdicts."""

from collections.abc import Sequence

from benchmarks.studies.replication import paper
from benchmarks.studies.replication.draws import SEED
from benchmarks.studies.replication.findings import Finding
from benchmarks.tables import markdown

_HEAD = """\
# Replication of the paper

Of the paper's {total} claims, {tally}. Each simulation has {repetitions} repetitions (the paper \
has {theirs}), a new graph for each, a burn-in of {burn} and seed {seed}. A ± is one Monte Carlo \
standard error."""

_TAIL = """\
The paper's payments are not public. Ours are a later and shorter release (35 months against 91), \
so they test its conclusions and cannot reproduce its figures. The best order is picked on the one \
month that scores it, as in the paper, which flatters the model.

Each row on payments has two results. *Levels* keeps the edges with the highest lead-lag scores \
in levels, and decides the verdict. *Differences* ranks them by the differenced series, which the \
model is fitted to; its verdict is in brackets where it is another. Stage 0 means no neighbours.

```sh
python -m benchmarks replication.summary > docs/replication.md
python -m benchmarks replication.details   # every design, table and rule for a verdict
```

The simulations took {minutes:.0f} minutes on one core ({machine})."""


def render(findings: Sequence[Finding], repetitions: int, seconds: float, machine: str) -> str:
    verdicts = [finding.verdict.strip("*") for finding in findings]
    tally = (
        f"we agree with {verdicts.count('agrees')}, agree in part with {verdicts.count('partly')} "
        f"and differ on {verdicts.count('differs')}"
    )
    head = _HEAD.format(
        repetitions=repetitions,
        theirs=paper.REPETITIONS,
        burn=paper.BURN,
        seed=SEED,
        total=len(findings),
        tally=tally,
    )
    rows = [[row.claim, row.paper, row.ours, row.verdict] for row in findings]
    blocks = [
        head,
        markdown(["claim", "paper", "gnaredge", "verdict"], rows),
        _TAIL.format(minutes=seconds / 60, machine=machine),
    ]
    return "\n\n".join(blocks)
