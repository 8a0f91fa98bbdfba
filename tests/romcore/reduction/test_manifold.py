import numpy as np
import pytest
import torch

from romcore.kernels.quantised import multiply, multiply_upwind, quantise, rounded
from romcore.parameters.interpolation import Interpolant, fit_interpolant
from romcore.parameters.laws import Blend, fit_law
from romcore.reduction.manifold.architectures import (
    bypass_networks,
    convolutional_networks,
    dense_networks,
)
from romcore.reduction.manifold.autoencoder import (
    Settings,
    export,
    fit_autoencoder,
    held_back_states,
)
from romcore.reduction.manifold.decoder import compile_decoder, decode_tangents, tangents
from romcore.reduction.manifold.rsvd import randomised_svd

NETWORKS = {
    "dense": lambda: (dense_networks(150, 4, 64), 150, 4),
    "dense, two passes": lambda: (dense_networks(21, 10, 37), 21, 10),
    "bypass": lambda: (bypass_networks(np.linspace(1, 0.5, 30), 9, 21), 30, 9),
    "convolutional 150": lambda: (convolutional_networks(150, 4), 150, 4),
    "convolutional 300": lambda: (convolutional_networks(300, 6), 300, 6),
    "convolutional 11": lambda: (convolutional_networks(11, 3), 11, 3),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_exported_and_compiled_networks_equal_torch(name):
    torch.manual_seed(0)
    (encoder, decoder), modes, size = NETWORKS[name]()
    with torch.no_grad():
        for parameter in decoder.parameters():
            parameter *= 2.5  # the initial weights let almost no signal through
    autoencoder = export(encoder, decoder, np.zeros(modes), 1.0)
    coefficients, latent = torch.randn(3, modes), torch.randn(size)
    value = decoder(latent[None]).detach().numpy()
    jacobian = torch.autograd.functional.jacobian(lambda z: decoder(z[None])[0], latent).numpy()
    assert autoencoder.encode(coefficients.numpy()) == pytest.approx(
        encoder(coefficients).detach().numpy(), abs=1e-5
    )
    assert autoencoder.decode(latent.numpy()[None]) == pytest.approx(value, abs=1e-4)

    compiled = compile_decoder(autoencoder.hidden, autoencoder.latent_size)
    width = autoencoder.readout.shape[1]
    decode_tangents(compiled, latent.double().numpy(), 0)
    assert autoencoder.readout @ compiled.values[:width, 0] == pytest.approx(value[0], abs=1e-4)
    found = autoencoder.readout @ tangents(compiled, latent.numpy(), width)
    assert np.abs(found - jacobian).max() < 1e-4 * np.abs(jacobian).max()


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_matrix_keeps_four_digits_whatever_the_units_of_its_rows_and_columns(seed):
    random = np.random.default_rng(seed)
    rows, columns = 10.0 ** random.integers(-4, 5, 50), 10.0 ** random.integers(-4, 5, 37)
    plain, vector = random.uniform(-1, 1, (50, 37)), random.standard_normal(37)
    plain[3] = plain[:, 5] = 0
    found = np.empty(50, np.float32)
    multiply(quantise(rows[:, None] * plain * columns), np.float32(vector / columns), found)
    assert found / rows == pytest.approx(plain @ vector, abs=1e-4 * np.linalg.norm(vector))


@pytest.mark.parametrize("faces, values, columns", [(1, 1, 1), (7, 3, 16), (30, 2, 45)])
def test_the_sign_of_a_faces_flux_chooses_its_rows(faces, values, columns):
    random = np.random.default_rng(faces)
    sides, flux = random.standard_normal((faces, 2, values, columns)), random.normal(size=faces)
    vector, found = random.standard_normal(columns, "f4"), np.zeros(2 * faces * values, "f4")
    matrix = sides.reshape(-1, columns)
    multiply_upwind(quantise(matrix, range(columns)), np.float32(flux), vector, found)
    is_chosen = np.array([flux >= 0, flux < 0]).T[:, :, None]
    assert found == pytest.approx(np.ravel(is_chosen * (sides @ vector)), abs=1e-5)
    multiply(quantise(matrix), vector, found := np.empty(len(matrix), "f4"))
    assert found == pytest.approx(rounded(quantise(matrix)) @ vector, abs=1e-5)


@pytest.mark.parametrize("shape", [(3_000_000, 1), (2, 3_000_000)])
def test_a_matrix_of_a_whole_mesh_does_not_overflow_the_stack(shape):
    matrix = np.random.default_rng(0).random(shape, "f4")
    multiply(quantise(matrix), np.ones(shape[1], "f4"), found := np.empty(shape[0], "f4"))
    np.testing.assert_allclose(found, matrix.sum(axis=1, dtype=float), rtol=1e-4)


def test_the_papers_network_has_the_papers_shapes():
    _, decoder = convolutional_networks(150, 4)
    shapes = [tuple(p.shape) for p in decoder.parameters() if p.ndim > 1]
    assert shapes == [(512, 4), (128, 64, 5), (64, 32, 4), (32, 16, 5), (16, 8, 5), (8, 1, 4)]


@pytest.mark.parametrize(
    "settings",
    [{"iterations": 300}, {"iterations": 40, "schedule": "paper", "network": "convolutional"}],
)
def test_training_learns_a_curve_and_repeats_with_its_seed(settings):
    angle = np.linspace(0, 2, 400)[None, :, None] + np.array([0, 0.1])[:, None, None]
    data = np.sin(angle * np.linspace(0.5, 1.5, 8)).astype(np.float32)
    fits = [fit_autoencoder(data, Settings(**settings), 2, lambda *_: None) for _ in range(2)]
    autoencoder = fits[0].autoencoder
    miss = autoencoder.decode(autoencoder.encode(data[0])) - data[0]
    assert np.linalg.norm(miss) < 0.5 * np.linalg.norm(data[0] - data[0].mean(axis=0))
    assert fits[0].validation_errors.min() < 0.6 * fits[0].validation_errors[0]
    assert np.array_equal(autoencoder.readout, fits[1].autoencoder.readout)


@pytest.mark.parametrize(("seed", "held"), [(0, 0), (1, 0), (2, 2**30)])
def test_the_streamed_rsvd_equals_a_dense_svd(monkeypatch, seed, held):
    monkeypatch.setattr("romcore.reduction.manifold.rsvd._HELD_BYTES", held)
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((n, 120)))[0] for n in (200, 900))
    matrix = (left * 0.75 ** np.arange(120) @ right.T).astype(np.float32)
    found = randomised_svd(lambda: np.array_split(matrix, 7), matrix.shape, 30, seed=seed)
    _, values, modes = np.linalg.svd(matrix.astype(np.float64))
    assert found.singular_values == pytest.approx(values[:30], rel=1e-3)
    assert np.abs(modes[:30] @ found.modes) == pytest.approx(np.eye(30), abs=5e-3)
    assert found.coefficients == pytest.approx(matrix @ found.modes, abs=1e-6)
    assert found.energy == pytest.approx(np.sum(values**2), rel=1e-5)


def test_the_rsvd_stops_at_the_rank():
    random = np.random.default_rng(0)
    matrix = (random.standard_normal((60, 5)) @ random.standard_normal((5, 300))).astype(np.float32)
    assert randomised_svd(lambda: [matrix], matrix.shape, 20).modes.shape == (300, 5)


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        ("constant", lambda a, b: [3.0, 0.0]),
        ("linear", lambda a, b: [2 * a - b + 1, 0.0]),
        ("power", lambda a, b: [-2 * a**2 / b, 0.0]),
        ("interpolated", lambda a, b: [np.sin(a / 2) + b, 1.0]),
    ],
)
def test_laws_are_found_and_hold_between_the_runs(kind, function):
    nodes = np.array([[a, b] for a in np.linspace(1, 2, 5) for b in (1.0, 1.5, 2.0)])
    law, point = fit_law(nodes, np.array([function(*node) for node in nodes])), np.array([1.6, 1.2])
    found = law.at(Blend(point, Interpolant.plain(nodes).weights(point)))
    assert law.kind == kind
    assert found == pytest.approx(function(*point), rel=1e-3 if kind == "interpolated" else 1e-9)


def test_the_interpolant_finds_the_coordinate_in_which_data_is_smooth():
    nodes = np.linspace(1, 4, 7)[:, None]
    interpolant = fit_interpolant(nodes, 1 / nodes**3)
    assert (interpolant.warps, interpolant.degree) == (("reciprocal",), 3)
    assert interpolant.weights(np.array([0.8])) @ nodes**-3 == pytest.approx(0.8**-3)


def test_no_validation_step_is_trained_on():
    """Their weight is NaN, which would ruin the fit."""
    data = np.tile(np.sin(np.linspace(0, 3, 60)[:, None] * [1, 2, 3]), (2, 1, 1)).astype("f4")
    held = held_back_states(2, 60, 120).reshape(2, 60)
    extra, settings = data[0, :9], Settings(iterations=600)
    found = fit_autoencoder(
        data, settings, 2, lambda *_: None, extra, np.where(np.append(held, [0] * 9), np.nan, 1)
    )
    missed = found.autoencoder.decode(found.autoencoder.encode(data[~held])) - data[~held]
    assert held.sum() == 8
    assert np.linalg.norm(missed) < 0.1 * np.linalg.norm(data[~held])


def test_a_parameter_that_hardly_matters_gets_a_long_length():
    nodes, others = np.random.default_rng(0).uniform(-1, 1, (2, 30, 3))

    def exact(points):
        return np.sin(4 * points[:, :1] + np.arange(5)) + 0.1 * points[:, 1:2] * points[:, 2:]

    def error(interpolant):
        weights = np.array([interpolant.weights(point) for point in others])
        return np.linalg.norm(weights @ exact(nodes) - exact(others))

    fitted = fit_interpolant(nodes, exact(nodes))
    assert min(fitted.lengths[1:]) > 3 * fitted.lengths[0]
    assert error(fitted) < 0.3 * error(Interpolant.plain(nodes))
    assert fitted.weights(nodes[7]) == pytest.approx(np.eye(30)[7], abs=1e-6)
