"""A reader who follows greedy learning should have few files to open."""

import lsketch
from tests.reference import normal
from tests.test_readability import functions_run_by


def test_greedy_learning_runs_the_papers_algorithms_and_few_files(key):
    matrices = normal(0, 4, 60, 30)
    seen = functions_run_by(
        lambda: lsketch.learn_low_rank(key, matrices, rank=2, size=4, method="greedy", steps=5)
    )
    assert {"place_greedily", "descend"} <= {name for _, name in seen}
    files = sorted({file for file, _ in seen})
    assert len(files) <= 24, files
