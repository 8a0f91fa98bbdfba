import numpy as np
import pytest

from romcore.roms.compressible.norm import filtered, helmholtz_filter, orthonormalise
from tests.helpers import box


@pytest.mark.parametrize("waves", [0, 1, 6, 39])
def test_blurring_damps_a_wave_as_the_laplacians_eigenvalue_says(waves):
    mesh = box(40, 3)
    wave = np.cos(np.pi * waves * mesh.geometry.cell_centres[:, 0]).astype(np.float32)
    eigenvalue = 2 - 2 * np.cos(np.pi * waves / 40)
    assert helmholtz_filter(mesh, 3.0)(wave) == pytest.approx(wave / (1 + 9 * eigenvalue), abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_blurring_keeps_the_integral_on_uneven_cells(seed):
    mesh = box(12, 9, jitter=0.3)
    volumes = mesh.geometry.volumes
    field = np.random.default_rng(seed).random(mesh.n_cells)
    found = helmholtz_filter(mesh, 3.0)((field * np.sqrt(volumes)).astype(np.float32)) / np.sqrt(
        volumes
    )
    assert volumes @ found == pytest.approx(volumes @ field, rel=1e-4)
    assert found.std() < 0.2 * field.std()


@pytest.mark.parametrize("seed", range(3))
def test_the_metric_and_its_test_fields_give_the_blurred_products(seed):
    mesh, random = box(12, 9, jitter=0.3), np.random.default_rng(seed)
    basis, change = (random.standard_normal((108, 2, n)).astype(np.float32) for n in (21, 1))
    metric, tests = filtered(mesh, 3.0, *orthonormalise(basis))
    soft, moved = (
        helmholtz_filter(mesh, 3.0)(own).reshape(216, -1) for own in (basis[..., :-1], change)
    )
    assert (metric.T @ metric)[:-1, :-1] == pytest.approx(soft.T @ soft, abs=1e-4)
    found = metric.T @ tests.reshape(216, -1).T @ change.ravel()
    assert found[:-1] == pytest.approx(soft.T @ moved[:, 0], abs=1e-4)
