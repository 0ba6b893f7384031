"""The experiments of the GNAR-edge paper, printed as docs/replication.md.

Each experiment is a module whose ``run`` returns raw results, and whose ``section`` turns them
into findings and Markdown.
"""

from functools import partial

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


def experiments(run):
    """The paper's simulations and its analysis of payments, with a verdict on each claim."""
    repetitions = run.size(paper.REPETITIONS, 2)
    simulations = (estimation, prediction, misspecification)
    with one_thread():
        costs = {each: cost(partial(each.run, repetitions)) for each in simulations}
        sections = [each.section(found.result) for each, found in costs.items()]
        with skipping("payments"):
            sections.append(payments.section(payments.run(panels.path("uk_payments.csv.gz"))))
    yield page.render(sections, repetitions, sum(found.cpu for found in costs.values()), machine())


PARTS = [experiments]
