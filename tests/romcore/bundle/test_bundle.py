"""Bundles and the registry."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from romcore import load_model
from romcore.bundle.file import load_bundle, save_bundle
from romcore.errors import FormatError, NotFoundError
from romcore.registry.store import Registry, RegistryError
from romcore.snapshots.tree import write_tree

KRIGING = "arrays/regions/0/charts/0/kriging"


@pytest.fixture
def copy(airfoil, tmp_path):
    return Path(shutil.copy(airfoil.bundle, tmp_path / "copy.rom"))


def test_saving_again_keeps_the_digest(airfoil, tmp_path):
    assert save_bundle(airfoil.predictor.model, tmp_path / "again.rom") == airfoil.predictor.digest


def test_the_layout_of_version_4(manoeuvre, cavity):
    """Stored bundles have these names. A change needs a new version and a migration."""
    with h5py.File(manoeuvre.bundle) as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("romserve-bundle", 4)
        model = json.loads(file["manifest"][()].tobytes())
    with h5py.File(cavity.bundle) as file:
        liquid = json.loads(file["manifest"][()].tobytes())
    dynamics, schemes = liquid["regions"][0]["charts"][0]["dynamics"], liquid["problem"]["schemes"]
    region = model["regions"][0]
    chart = region["charts"][0]
    layout = {
        "name parameters problem interpolant regions state_weights row_weights candidates forced "
        "segment defaults quantities scheduled histories card linear_defaults for_schedules "
        "carried precise sizes free_stream wording": model,
        "physics_name mesh limiter theta n_steps components kinds clock fluid "
        "initial reference boundary points schemes coupling scalars properties shares "
        "steady": model["problem"],
        "points face_offsets face_points owner neighbour patches": model["problem"]["mesh"],
        "dimensions conditions patches zones": liquid["wording"],
        "kind table": model["problem"]["clock"],
        "nodes warps degree outside_degree regression": model["interpolant"],
        "runs interpolant charts calibration alignment": region,
        "cells errors gaps signs baselines varying forces growth": region["calibration"],
        "first takes_over modes singular_values energy coefficients autoencoder paths "
        "change_of_basis samples kriging dynamics remainders carried row_scales": chart,
        "cells lagging whitening responses metric pressures held": chart["kriging"],
        "inputs scaling given flux pressures factors jacobians pull estimators": dynamics,
        "cells trend foretold whitening responses correction": dynamics["estimators"][0],
        "clocks periods timing interpolant pressure": liquid["regions"][0]["alignment"],
        "time off_centring lagged convection coefficient watched gradient pressure_gradient "
        "correction orthogonal transposed": schemes["U"],
        "encoder hidden readout": chart["autoencoder"],
        "weights bias activation stride padding transposed carried": chart["autoencoder"]["hidden"][
            0
        ],
        "cells weights priorities basis": chart["samples"]["leverage"][0],
    }
    assert [" ".join(node) for node in layout.values()] == list(layout)


def test_a_bundle_of_version_1_predicts_as_before(airfoil, tmp_path):
    with h5py.File(airfoil.bundle) as file:

        def as_of_version_1(node):
            if "$array" in node:
                return file[node["$array"]][()]
            return {key: value for key, value in node.items() if key not in ("carried", "kriging")}

        tree = json.loads(file["manifest"][()].tobytes(), object_hook=as_of_version_1)
    with h5py.File(tmp_path / "old.rom", "w") as file:
        file.attrs.update(format="romserve-bundle", version=1, digest=write_tree(file, tree))
    Registry(str(tmp_path / "registry"), tmp_path).publish(tmp_path / "old.rom")
    old, new = (
        m.predict({"mach": 2.5}) for m in (load_model(tmp_path / "old.rom"), airfoil.predictor)
    )
    assert np.array_equal(old.field("p"), new.field("p"))


def test_damage_is_found(copy):
    with h5py.File(copy, "r+") as file:
        file["arrays/regions/0/charts/0/modes"][5, 0, 0] += 1e-3
    with pytest.raises(FormatError, match="does not match its digest"):
        load_model(copy)
    copy.write_bytes(copy.read_bytes()[:50_000])
    with pytest.raises(FormatError, match=r"copy\.rom is damaged.*truncated"):
        load_model(copy)


def test_a_newer_format_and_another_kind_of_file_are_named(copy, airfoil):
    with h5py.File(copy, "r+") as file:
        file.attrs["version"] = 5
    with pytest.raises(FormatError, match=r"format version 5.*upgrade romserve"):
        load_model(copy)
    with pytest.raises(FormatError, match="is not a bundle file"):
        load_model(airfoil.truth.path)


@pytest.mark.parametrize(
    "trick", ["external link", "soft link", "external storage", "virtual", "hollow"]
)
def test_a_bundle_cannot_point_at_other_data(copy, airfoil, trick):
    name = "arrays/row_weights"
    with h5py.File(copy, "r+") as file:
        file.move(name, "moved")
        shape = file["moved"].shape
        if trick == "external link":
            file[name] = h5py.ExternalLink(str(airfoil.bundle), name)
        elif trick == "soft link":
            file[name] = h5py.SoftLink("/moved")
        elif trick == "external storage":
            file.create_dataset(name, shape, "f4", external=[(str(airfoil.bundle), 0, 10**6)])
        elif trick == "virtual":
            layout = h5py.VirtualLayout(shape, "f4")
            layout[:] = h5py.VirtualSource(str(airfoil.bundle), name, shape)
            file.create_virtual_dataset(name, layout)
        else:
            file.create_dataset(name, (10**6, 10**6), "f4", chunks=True)
    with pytest.raises(FormatError, match=r"is a link|not stored plainly"):
        load_bundle(copy, verify=False)


@pytest.mark.parametrize(
    ("model", "part"),
    [
        ("airfoil", "arrays"),
        ("manoeuvre", KRIGING),
        ("cavity", KRIGING.replace("kriging", "dynamics")),
    ],
)
def test_no_array_can_be_too_short_or_point_outside_the_mesh(request, tmp_path, model, part):
    """Even with a matching digest: the compiled kernels would index past it."""
    names, copy = [], shutil.copyfile(request.getfixturevalue(model).bundle, tmp_path / "copy.rom")
    with h5py.File(copy) as file:
        file[part].visititems(
            lambda name, node: names.append(node.name) if getattr(node, "size", 0) else None
        )
    unused = (
        "singular_values",
        "candidates",
        "forced",
        "calibration/cells",
        "clocks",
    )  # of any length
    for name in (name for name in names if "/samples/" not in name or "/leverage/0/" in name):
        with h5py.File(copy, "r+") as file:
            original = file[name][()]
        faults = [original + 10**6] if original.dtype == np.int64 else []
        for faulty in faults + [original[..., :-1]] * (not name.endswith(unused)):
            for values in (faulty, original):
                with h5py.File(copy, "r+") as file:
                    del file[name]
                    file[name] = values
                if values is faulty:
                    with pytest.raises(FormatError, match=r"inconsistent|damaged"):
                        load_bundle(copy, verify=False)


def bundles(airfoil, folder, count):
    paths = [folder / f"{index}.rom" for index in range(count)]
    for index, path in enumerate(paths):
        save_bundle(
            replace(airfoil.predictor.model, card=airfoil.card | {"notes": [str(index)]}), path
        )
    return paths


def test_versions_and_latest(airfoil, tmp_path):
    registry = Registry(str(tmp_path / "registry"), tmp_path)
    first, second = bundles(airfoil, tmp_path, 2)
    assert [registry.publish(path)["version"] for path in (first, second, second, first)] == [
        1,
        2,
        2,
        3,
    ]
    assert (
        registry.resolve("airfoil")
        == registry.resolve("airfoil@latest")
        == registry.resolve("airfoil@3")
    )
    assert load_model(registry.fetch(registry.resolve("airfoil@2")["digest"])).model.card[
        "notes"
    ] == ["1"]
    for reference, message in [
        ("airfoi", "did you mean 'airfoil'"),
        ("airfoil@9", "choose from 1, 2, 3"),
        ("../x", "unknown model"),
    ]:
        with pytest.raises(NotFoundError, match=message):
            registry.resolve(reference)


def test_publishers_at_once_get_a_version_each(airfoil, tmp_path):
    registry = Registry(str(tmp_path / "registry"), tmp_path)
    with ThreadPoolExecutor(6) as pool:
        records = list(pool.map(registry.publish, bundles(airfoil, tmp_path, 6)))
    assert sorted(record["version"] for record in records) == [1, 2, 3, 4, 5, 6]
    assert all(
        registry.resolve(f"airfoil@{r['version']}")["digest"] == r["digest"] for r in records
    )


def test_an_interrupted_publish_leaves_nothing(airfoil, tmp_path, monkeypatch):
    def half_a_copy(source, target):
        target.write_bytes(source.read_bytes()[:1000])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", half_a_copy)
    with pytest.raises(RegistryError, match="No space left"):
        Registry(str(tmp_path), tmp_path).publish(airfoil.bundle)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
