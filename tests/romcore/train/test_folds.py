"""Which runs are left out, to check a model."""

from types import SimpleNamespace

import numpy as np
import pytest

from romcore.train.validation import folds

SMALL, MIDDLING, LARGE = 100, 10_000, 100_000  # cells


def outline(constants, swings, cells):
    """Of a model on a range from 0 to 1: its constant runs, and then sines about the middle."""
    times = np.linspace(0, 1, 50)[:, None]
    runs = [own + 0 * times for own in np.linspace(0, 1, constants)]
    runs += [0.5 + swing * np.sin(9 * times) for swing in swings]
    rom = SimpleNamespace(modes=np.broadcast_to(0.0, (cells, 3, 100)))
    return SimpleNamespace(
        interpolant=SimpleNamespace(nodes=runs),
        regions=[SimpleNamespace(roms=[rom])],
        box=(np.zeros(1), np.ones(1)),
        history=runs.__getitem__,
    )


def test_one_fit_lacks_an_inner_run_an_outer_one_and_a_history():
    assert folds(outline(7, [0.4, 0.3, 0.45], LARGE)) == [(3, 6, 8)]


def test_a_larger_fit_lacks_the_mildest_history_and_the_widest():
    assert folds(outline(9, np.linspace(0.3, 0.45, 12), LARGE)) == [(4, 8, 9, 20)]


def test_constant_runs_alone_are_left_out_from_both_ends():
    assert folds(outline(5, [], LARGE)) == [(2, 4)]
    assert folds(outline(5, [], SMALL)) == [(2,), (4,), (1,), (0,)]


def test_a_fit_that_lacks_several_runs_keeps_the_only_history():
    assert max(folds(outline(9, [0.1], LARGE))[0]) < 9


def test_each_of_a_few_runs_is_left_out_in_turn():
    assert folds(outline(2, [0.2, 0.4], SMALL)) == [(0,), (1,), (2,), (3,)]


@pytest.mark.parametrize("cells", [SMALL, MIDDLING, LARGE])
def test_a_history_is_checked_and_three_runs_always_remain(cells):
    random = np.random.default_rng(0)
    for constants, count in random.integers((4, 2), (15, 9), (50, 2)):
        found = folds(outline(constants, random.uniform(0.2, 0.5, count), cells))
        absent = [run for fold in found for run in fold]
        assert max(absent) >= constants
        assert len(set(absent)) == len(absent)
        assert all(constants + count - len(fold) >= 3 for fold in found)
