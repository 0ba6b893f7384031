"""Put the sections together."""

from collections.abc import Sequence

from benchmarks.studies.replication import paper
from benchmarks.studies.replication.draws import SEED
from benchmarks.studies.replication.findings import Section
from benchmarks.tables import markdown

_HEAD = """\
# Replication of the paper

This page reruns the experiments of A. Mantziou, M. Cucuringu, V. Meirinhos and G. Reinert, "The \
GNAR-edge model: a network autoregressive model for networks with time-varying edge weights", \
*Journal of Complex Networks* 11(6), 2023, doi:10.1093/comnet/cnad039. Each simulation has \
{repetitions} repetitions (the paper has {theirs}), a new graph for each, a burn-in of {burn} and \
seed {seed}. Every verdict is computed from the results, by the rule that its section states.

## Summary

Of {total} claims, {tally}. A ± is one Monte Carlo standard error."""

_TAIL = """\
## Run it

```sh
python -m benchmarks replication > docs/replication.md   # rewrites this page
python -m benchmarks replication --quick                 # prints a rough version
```

The simulations took {minutes:.0f} minutes of CPU time on one core ({machine}). \
The payments are the public release, read as [the benchmarks](benchmarks.md) describe. \
[The simulations notebook](../notebooks/simulations.ipynb) walks through a shorter version."""


def render(sections: Sequence[Section], repetitions: int, seconds: float, machine: str) -> str:
    findings = [finding for section in sections for finding in section.findings]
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
        *(block for section in sections for block in section.blocks),
        _TAIL.format(minutes=seconds / 60, machine=machine),
    ]
    return "\n\n".join(blocks)
