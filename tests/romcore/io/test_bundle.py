"""Bundles and the registry."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from romcore import load_model
from romcore.errors import FormatError, NotFoundError
from romcore.io.bundle.file import VERSION, load_bundle, save_bundle
from romcore.io.bundle.schema import SCHEMA
from romcore.io.registry.store import Registry, RegistryError
from romcore.io.snapshots.tree import write_tree
from romcore.roms.table import KINDS, find_kind
from tests.helpers import ROOT

ROM = "arrays/regions/0/charts/0"


@pytest.fixture
def copy(airfoil, tmp_path):
    return Path(shutil.copy(airfoil.bundle, tmp_path / "copy.rom"))


def test_saving_again_keeps_the_digest(airfoil, tmp_path):
    assert save_bundle(airfoil.predictor.model, tmp_path / "again.rom") == airfoil.predictor.digest


def test_the_keys_of_this_version_are_those_that_the_manual_lists():
    """Stored bundles have these keys. A change needs a new version and a step in `older.py`."""
    schema = SCHEMA | {own: keys for name in KINDS for own, keys in find_kind(name).schema.items()}
    stored = {tuple(word.partition("=")[0] for word in keys.split()) for keys in schema.values()}
    manual = (ROOT / "docs/formats.md").read_text()
    table = manual.partition(f"The keys of version {VERSION}")[2].partition("\n#")[0]
    rows = re.findall(r"(?m)^\|[^|]+\|(.*`.*)\|$", table)
    assert {tuple(re.findall(r"`(\w+)`", row)) for row in rows} == stored


def test_a_bundle_names_its_kinds(airfoil, manoeuvre, cavity, copy):
    for trained, kind in (
        (airfoil, "defect"),
        (manoeuvre, "compressible"),
        (cavity, "incompressible"),
    ):
        with h5py.File(trained.bundle) as file:
            manifest = json.loads(file["manifest"][()].tobytes())
        assert manifest["kinds"][:2] == [kind, "interpolation"]
        assert "charts" in manifest["regions"][0]
    with h5py.File(copy, "r+") as file:
        text = file["manifest"][()].tobytes().replace(b'["defect"', b'["future"')
        file["manifest"][:] = np.frombuffer(text, np.uint8)
    with pytest.raises(FormatError, match=r"its kinds of model are \['future'"):
        load_bundle(copy, verify=False)


def test_a_bundle_of_version_1_predicts_as_before(airfoil, tmp_path):
    with h5py.File(airfoil.bundle) as file:

        def as_of_version_1(node):
            if "$array" in node:
                return file[node["$array"]][()]
            if "checks" in node:
                own = node["checks"]["nm-lspg"]
                errors, gaps = np.split(own["errors"], 2)
                signs = np.column_stack(np.split(own["residuals"], 2))
                return {"cells": node["cells"], "errors": errors, "gaps": gaps, "signs": signs}
            later = ("carried", "operators", *("kinds",) * ("regions" in node))
            return {key: value for key, value in node.items() if key not in later}

        tree = json.loads(file["manifest"][()].tobytes(), object_hook=as_of_version_1)
    with h5py.File(tmp_path / "old.rom", "w") as file:
        file.attrs.update(
            format="romserve-bundle", version=1, digest=write_tree(file, tree, signed=True)
        )
    Registry(str(tmp_path / "registry"), tmp_path).publish(tmp_path / "old.rom")
    old, new = (
        m.predict({"mach": 2.5}) for m in (load_model(tmp_path / "old.rom"), airfoil.predictor)
    )
    assert np.array_equal(old.field("p"), new.field("p"))
    assert old.error_bound["p"] > old.error_estimate["p"] > new.error_estimate["p"] / 2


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
        file.attrs["version"] = VERSION + 1
    with pytest.raises(FormatError, match=rf"format version {VERSION + 1}.*upgrade romserve"):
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
        ("manoeuvre", f"{ROM}/operators"),
        ("cavity", f"{ROM}/operators"),
        ("cavity", f"{ROM}/faces"),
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
