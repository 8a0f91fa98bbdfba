"""Plots, conversions, derived fields and statistics of a prediction."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from romcore.predict.statistics import statistics
from tests.helpers import relative_error


@pytest.fixture(scope="module")
def prediction(airfoil):
    return airfoil.predictor.predict({"mach": 2.55})


def test_it_plots_a_field_or_a_quantity(prediction):
    [drawn] = prediction.plot("p", axes=Figure().subplots()).collections
    assert drawn.get_array().max() == pytest.approx(prediction.field("p")[-1].max())
    [line] = prediction.plot("airfoil.cd", axes=Figure().subplots()).lines
    assert line.get_ydata() == pytest.approx(prediction.quantities["airfoil.cd"])


@pytest.mark.slow
def test_xarray_and_pyvista(prediction, airfoil):
    data, grid = prediction.to_xarray(), prediction.to_pyvista()
    assert data["U"].sel(axis="y").values == pytest.approx(prediction.field("U")[:, :, 1])
    assert grid.cell_data["p"] == pytest.approx(prediction.field("p")[-1], rel=1e-5)
    assert grid.volume == pytest.approx(airfoil.truth.mesh.geometry.volumes.sum())


def test_derived_fields_of_a_gas(prediction):
    speed, heat = np.linalg.norm(prediction.field("U"), axis=2), prediction.field("T")
    assert relative_error(prediction.field("Mach"), speed / np.sqrt(heat)) < 1e-5
    assert (
        relative_error(prediction.field("Cp"), (prediction.field("p") - 1) / (0.7 * 2.55**2)) < 1e-5
    )


def test_the_vorticity_sums_to_the_circulation(cavity):
    vorticity = cavity.predictor.predict({"lid": 0.8}).field("vorticity")[-1]
    assert vorticity.mean() * 0.1**2 == pytest.approx(-0.8 * 0.1, rel=1e-3)


@pytest.mark.parametrize("frequency", np.random.default_rng(0).uniform(1, 12, 5))
def test_the_statistics_of_a_wave(frequency):
    times = np.linspace(3, 7, 200)
    found = statistics(times, 2 + 0.5 * np.sin(2 * np.pi * frequency * times))
    assert found["frequency"] == pytest.approx(frequency, rel=3e-3)
    assert list(found.values())[:4] == pytest.approx([2, 0.5**1.5, 1.5, 2.5], rel=0.04)
    assert statistics(times, np.exp(-times))["frequency"] == 0
