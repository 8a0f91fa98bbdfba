"""Interpolation of oscillations whose exact form is known."""

import numpy as np
import pytest

from romcore.parameters.alignment import read_between
from romcore.roms.interpolation.alignment import fit_alignment
from tests.helpers import relative_error

STEPS, NODES = np.arange(1, 301), np.linspace(0.8, 1.4, 6)[:, None]


def street(speed):
    time = speed**1.2 * STEPS
    wave = speed * np.exp(0.3j * time) / np.sqrt(1 + 400 * np.exp(-0.08 * time))
    return np.column_stack([3 * speed + 0 * time, wave.real, wave.imag, (wave**2).real / 4])


@pytest.mark.parametrize("speed", [0.87, 1.13, 1.45])
def test_runs_that_drift_out_of_phase_are_aligned(speed):
    states = np.array([street(node) for node in NODES[:, 0]])
    alignment, point = fit_alignment(NODES, states, 1), np.array([speed])
    assert alignment.shifts
    assert relative_error(alignment.blend(states, 1, point), street(speed)) < 0.01
    by_step = np.tensordot(alignment.interpolant.weights(point), states, axes=1)
    assert relative_error(by_step, street(speed)) > 0.1


def test_runs_that_keep_time_are_blended_by_step():
    shape = street(1.0)
    states = np.array([node * shape + node**2 * shape[:, ::-1] for node in NODES[:, 0]])
    alignment = fit_alignment(NODES, states, 1)
    assert not alignment.shifts
    assert (
        relative_error(alignment.blend(states, 1, np.array([1.0])), shape + shape[:, ::-1]) < 1e-6
    )


def test_a_run_is_read_between_its_steps_and_past_its_end():
    wave, places = np.sin(0.4 * np.arange(60))[:, None], np.linspace(0, 100, 77)
    assert read_between(wave, places, 5 * np.pi)[:, 0] == pytest.approx(
        np.sin(0.4 * places), abs=1e-4
    )
    assert read_between(wave, np.array([80.0])) == pytest.approx(wave[-1:])
