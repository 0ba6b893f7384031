"""The experiments of the GNAR-edge paper. The summary is docs/replication.md.

Each experiment is a module whose ``run`` returns raw results, and whose ``section`` turns them
into findings and Markdown.
"""

from functools import cache, partial

from benchmarks import panels
from benchmarks.measure import cost, machine, one_thread
from benchmarks.runner import skipping
from benchmarks.studies.replication import (
    estimation,
    misspecification,
    page,
    paper,
    payments,
    prediction,
)


@cache
def _experiments(run):
    """Return the sections, the repetitions and the CPU time, once for both parts."""
    repetitions = run.size(paper.REPETITIONS, 2)
    simulations = (estimation, prediction, misspecification)
    with one_thread():
        costs = {each: cost(partial(each.run, repetitions)) for each in simulations}
        sections = [each.section(found.result) for each, found in costs.items()]
        with skipping("payments"):
            sections.append(payments.section(payments.run(panels.path("uk_payments.csv.gz"))))
    return sections, repetitions, sum(found.cpu for found in costs.values())


def summary(run):
    """A verdict on each claim of the paper's simulations and its analysis of payments."""
    sections, repetitions, seconds = _experiments(run)
    findings = [finding for section in sections for finding in section.findings]
    yield page.render(findings, repetitions, seconds, machine())


def details(run):
    """Each experiment's design, its tables, and the rule behind its verdicts."""
    sections, *_ = _experiments(run)
    yield "\n\n".join(block for section in sections for block in section.blocks)


PARTS = [summary, details]
