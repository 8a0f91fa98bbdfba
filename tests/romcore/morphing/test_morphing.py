"""Morphs and mappings between small meshes, against shapes and fields that are known exactly."""

import numpy as np
import pytest

from romcore import FormatError
from romcore.fv.mesh.fluxes import FaceFluxes
from romcore.fv.mesh.planar import extrude, grid_quads
from romcore.fv.mesh.potential import Potential
from romcore.morphing.morph import Morph
from romcore.morphing.transfer import Transfer
from tests.helpers import box, periodic


def ring(outline, around, out=16, first=0.02, turn=0.0):
    """About a body with this `outline` of the angle, out to a circle of radius 6."""
    angles = 2 * np.pi * (np.arange(around) + turn) / around
    far = 6 * np.column_stack([np.cos(angles), np.sin(angles)])
    shares = np.append(0, np.geomspace(first / 5, 1, out))[:, None, None]
    nodes = (1 - shares) * outline(angles) + shares * far
    numbers = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    quads = grid_quads(np.column_stack([numbers, numbers[:, 0]]).T)
    types = {"body": "wall", "far": "patch"}
    return extrude(
        nodes.reshape(-1, 2), quads, types, lambda x, y: "body" if np.hypot(x, y) < 4 else "far"
    )


def ellipse(long, short, degrees=0.0, shift=(0.0, 0.0)):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[c, s], [-s, c]])

    def outline(angles):
        angles = angles - np.radians(degrees)
        return np.column_stack([long * np.cos(angles), short * np.sin(angles)]) @ turn + shift

    outline.level = lambda xy: np.linalg.norm((xy - shift) @ turn.T / [long, short], axis=1)
    return outline


def on_patch(mesh, name):
    patch = mesh.patch(name)
    ends = mesh.face_offsets[[patch.start, patch.start + patch.size]]
    return np.unique(mesh.face_points[slice(*ends)])


def ramp(columns, rows, start, height):
    """A channel whose floor rises from `start` to 1.5, with a sharp edge at both."""

    def warp(points):
        x = np.interp(points[:, 0], [0, 1, 1.5, 2], [0, start, 1.5, 2])
        floor = np.interp(x, [start, 1.5], [0, height])
        return np.column_stack([x, floor + (1 - floor) * points[:, 1], points[:, 2]])

    return box(columns, rows, size=(2.0, 1.0), warp=warp)


@pytest.mark.parametrize("seed", range(4))
def test_a_body_is_moved_turned_and_stretched_onto_another(seed):
    random = np.random.default_rng(seed)
    wanted = ellipse(
        *random.uniform([0.7, 0.15, -20], [1.4, 0.4, 20]), random.uniform(-0.3, 0.3, 2)
    )
    reference = ring(ellipse(1.0, 0.25), 96)
    morphed = Morph(reference).onto(ring(wanted, 110, turn=0.3))
    assert wanted.level(morphed.points[on_patch(morphed, "body"), :2]) == pytest.approx(1, abs=2e-3)
    assert morphed.topology_difference(reference) is None
    assert (morphed.geometry.volumes / reference.geometry.volumes).min() > 0.25


def test_sharp_edges_land_on_sharp_edges_and_flat_patches_stay_flat():
    reference = ramp(24, 8, 1.0, 0.35)
    morphed = Morph(reference).onto(ramp(32, 11, 1.15, 0.3))
    for before, after in (((1.0, 0), (1.15, 0)), ((1.5, 0.35), (1.5, 0.3))):
        own = np.linalg.norm(reference.points[:, :2] - before, axis=1) < 1e-9
        assert morphed.points[own, :2] == pytest.approx(np.array([after] * 2), abs=1e-8)
    assert morphed.points[on_patch(morphed, "right"), 0] == pytest.approx(2, abs=1e-8)
    held = on_patch(morphed, "left")
    assert morphed.points[held] == pytest.approx(reference.points[held], abs=1e-8)


def test_the_morph_is_smooth_in_the_shape():
    morph = Morph(ring(ellipse(1.0, 0.25), 96))
    meshes = ((0.3, 100), (0.35, 121), (0.4, 90))
    low, middle, high = (morph.onto(ring(ellipse(1.0, b), n)).points for b, n in meshes)
    assert np.abs(low + high - 2 * middle).max() < 0.1 * np.abs(high - low).max()


def test_cyclic_halves_stay_copies_of_each_other():
    def wavy(cells, height):
        def warp(points):
            points[:, 1] += height * np.sin(2 * np.pi * points[:, 0] + 1)
            return points

        return periodic(box(cells, cells, warp=warp))

    morphed = Morph(wavy(20, 0.05)).onto(wavy(26, 0.09))
    areas = morphed.geometry.face_areas
    for own, twin in (("left", "right"), ("bottom", "top")):
        first, second = (areas[morphed.patch(name).faces] for name in (own, twin))
        assert np.abs(first + second).max() < 1e-3 * np.abs(first).max()


def test_a_smooth_field_is_mapped_to_second_order():
    def field(mesh):
        x, y, _ = mesh.geometry.cell_centres.T
        return np.sin(3 * x + 1) * np.cos(2 * y)

    def error(cells):
        source, target = box(cells, cells, jitter=0.2), box(cells + cells // 4, cells - cells // 4)
        mapping = Transfer(source, target).in_cells
        return np.std(mapping("p", field(source)[None, mapping.cells])[0] - field(target))

    assert error(16) / error(32) > 3.5


def test_a_boundary_layer_thinner_than_the_facets_stays_on_its_wall():
    """The two polygons lie ten of its thicknesses apart."""

    def layer(mesh):
        faces, centres = mesh.patch("body").faces, mesh.geometry.cell_centres
        normals = mesh.geometry.face_areas[faces]
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        heights = ((mesh.geometry.face_centres[faces] - centres[:, None]) * normals).sum(axis=2)
        return 1 - np.exp(-heights.max(axis=1) / 5e-4)

    source, target = (ring(ellipse(1, 1), n, 40, 1e-4, turn) for n, turn in ((32, 0), (32, 0.5)))
    mapping = Transfer(source, target).in_cells
    found = mapping("U", layer(source)[None, mapping.cells])[0]
    assert np.abs(found - layer(target)).max() < 0.05


def test_a_turbulence_field_stays_positive():
    source, target = box(10, 10), box(13, 7)
    mapping, steep = (
        Transfer(source, target).in_cells,
        10.0 ** (-40 * source.geometry.cell_centres[:, 1]),
    )
    assert mapping("k", steep[None, mapping.cells]).min() > 0


def test_a_flux_loses_its_divergence_and_keeps_its_shut_faces():
    fluxes = FaceFluxes(mesh := box(9, 7, jitter=0.2))
    given = np.random.default_rng(0).normal(size=len(fluxes.places))
    shut = fluxes.outer & (np.abs(fluxes.areas()[:, 1]) > 1e-9)
    found, inner = Potential(fluxes, shut).without_divergence(given)[0], len(mesh.neighbour)
    outflow = np.bincount(mesh.owner[fluxes.faces()], found)
    outflow[: mesh.neighbour.max() + 1] -= np.bincount(mesh.neighbour, found[:inner])
    assert np.abs(outflow).max() < 1e-7
    assert np.array_equal(found[shut], given[shut])
    assert fluxes.vectors(fluxes.of(np.tile([1.0, 2, 0], (63, 1)))) == pytest.approx(
        np.tile([1.0, 2, 0], (63, 1))
    )


@pytest.mark.parametrize("closed", [False, True])
def test_a_potential_flow_is_exact_and_takes_few_iterations(closed, monkeypatch):
    """A gradient is all that is taken from a uniform flow."""
    mesh = periodic(box(160, 128)) if closed else box(160, 128)
    fluxes, centres = FaceFluxes(mesh), mesh.geometry.cell_centres
    exact = np.random.default_rng(0).normal(size=len(centres)) + 50 * centres[:, 0] ** 2
    jumps = exact[fluxes.beyond] * ~fluxes.outer - exact[fluxes.owner]
    is_along_x = np.abs(fluxes.areas()[:, 0]) > 1e-9
    conductance = np.where(is_along_x, 160 / 128, 128 / 160) * (1 + fluxes.outer)
    uniform = fluxes.areas() @ [1.0, 2, 0]
    monkeypatch.setattr("romcore.fv.mesh.potential._MOST_ITERATIONS", 150)
    given = uniform - np.ptp(mesh.points[:, 2]) * conductance * jumps
    found, potential = Potential(fluxes, np.zeros(len(given), bool)).without_divergence(given)
    assert found == pytest.approx(uniform, abs=1e-5)
    assert potential - closed * (potential - exact).mean() == pytest.approx(exact, abs=1e-4)


def test_a_flux_into_a_part_with_no_outlet_is_refused():
    fluxes = FaceFluxes(box(9, 7))
    centres = fluxes.mesh.geometry.face_centres[fluxes.faces(), 0]
    baffle = np.isclose(centres, 4 / 9)
    shut = baffle | (fluxes.outer & (centres < 1 - 1e-9))
    with pytest.raises(FormatError, match="has no outlet"):
        Potential(fluxes, shut).without_divergence(1.0 * (centres < 1e-9))


def plate(hole):
    """All of its boundary is one patch."""
    x, y = np.meshgrid(np.linspace(0, 1, 21), np.linspace(0, 1, 21))
    nodes = np.column_stack([x.ravel(), y.ravel()])
    quads = grid_quads(np.arange(x.size).reshape(x.shape))
    kept = np.abs(nodes[quads].mean(axis=1) - [0.4, 0.6]).max(axis=1) > hole
    return extrude(nodes, quads[kept], {"walls": "wall"}, lambda x, y: "walls")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (plate(0), plate(0.05), r"'walls' has a part near \(0\.[34]\d*, 0\.[56]\d*, .* a hole"),
        (plate(0.05), plate(0), "a hole|inverted"),
        (plate(0), box(5, 5), "only one of them has a patch 'bottom'"),
        (box(5, 5), box(6, 6, warp=lambda points: points * [1, 1, 2]), "differ in thickness"),
    ],
)
def test_shapes_that_cannot_be_morphed_are_refused(first, second, message):
    with pytest.raises(FormatError, match=message):
        Morph(first).onto(second)
