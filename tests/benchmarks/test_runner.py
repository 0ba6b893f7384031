from functools import partial

import numpy as np
import pytest

from benchmarks import measure, panels, runner
from benchmarks.side_by_side import difference, extract
from benchmarks.tables import Table


@pytest.mark.slow
@pytest.mark.parametrize("study", sorted(set(runner.study_names()) - {"cluster"}))
def test_a_quick_study_prints_a_table(study, capsys):
    runner.main([study, "--quick"])
    printed = capsys.readouterr()
    if not printed.out and "Skipped" in printed.err:
        pytest.skip(printed.err)
    assert "| --- |" in printed.out


@pytest.mark.parametrize(("name", "choice"), [("nothing", "leadlag"), ("leadlag.x", ".scores")])
def test_an_unknown_name_is_refused_with_the_choices(name, choice, capsys):
    with pytest.raises(SystemExit):
        runner.main([name])
    assert choice in capsys.readouterr().err.partition("Choose from")[2]


def test_a_moved_module_is_an_error_and_an_absent_package_is_skipped(capsys):
    with runner.skipping("rival"):
        __import__("an_absent_package")
    assert "an_absent_package is not installed" in capsys.readouterr().err
    with pytest.raises(ModuleNotFoundError), runner.skipping("study"):
        __import__("gnaredge.moved")


def test_a_table_prints_as_markdown():
    table = Table("T", ["a", "b|c"], [[1200, 0.12345], [None, np.nan]], "Note.")
    assert (
        str(table) == "### T\n\n| a | b\\|c |\n| --- | --- |\n| 1,200 | 0.123 |\n|  |  |\n\nNote."
    )


def test_absent_panels_are_skipped(tmp_path, monkeypatch):
    monkeypatch.setenv("GNAREDGE_SHARED", str(tmp_path))
    assert list(panels.available()) == ["flights"]


def test_real_panels_have_their_published_shapes(shared):
    shapes = [(35, 5088), (117, 79), (127, 1527), (181, 2084), (365, 1604), (241, 158)]
    shapes += [(21, 4692), (19, 3868)]
    assert [frame.shape for frame in panels.available().values()] == shapes


def test_cost_traces_the_memory_of_a_call():
    assert measure.cost(partial(np.ones, 10**6), trace=True).added == pytest.approx(8e6, rel=0.01)


def test_a_difference_in_gaps_or_shape_is_infinite():
    assert difference([1, np.nan, 5], [1, np.nan, 4]) == 0.25
    assert difference([1, np.nan], [1, 2]) == difference([1], [1, 1]) == np.inf


def test_a_fresh_process_imports_the_package_of_its_tree(tmp_path):
    (tmp_path / "gnaredge.py").write_text("name = 'earlier'")
    assert measure.isolated(partial(eval, "__import__('gnaredge').name"), tmp_path) == "earlier"


def test_an_unknown_commit_is_unavailable(tmp_path):
    with pytest.raises(runner.Unavailable, match="no-such-commit"):
        extract("no-such-commit", tmp_path)
