"""The keys of a bundle's manifest (docs/formats.md), written down apart from the classes.

`key=attribute` is a key whose attribute has another name. A class may be renamed freely, but a
change to a key is a new version of the format, with a step in `romcore.io.bundle.older`.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from romcore.fv.mesh.polymesh import Patch, PolyMesh
from romcore.fv.problem import Problem
from romcore.fv.schemes import Coupling, GradientScheme, Schemes, Source
from romcore.io.snapshots.tree import validated
from romcore.parameters.alignment import Alignment
from romcore.parameters.interpolation import Interpolant
from romcore.parameters.laws import Law
from romcore.reduction.extras import Average, Carried, CaseWording, Entry
from romcore.reduction.manifold.network import Autoencoder, Layer
from romcore.reduction.model import Calibration, Checks, FaceModes, LocalRom, Model, Region
from romcore.reduction.sampling.kriging import Kriging
from romcore.reduction.sampling.sample import Sample
from romcore.roms.table import KINDS, find_kind, kind_of

SCHEMA: dict[type, str] = {
    Model: """name kinds parameters problem interpolant regions state_weights row_weights candidates
        forced segment defaults quantities scheduled histories card linear_defaults for_schedules
        carried precise sizes free_stream wording automatic""",
    Problem: """physics_name mesh limiter theta n_steps components kinds clock fluid initial
        reference boundary points schemes coupling scalars properties shares steady variants
        turbulence wall_distance sources zones strengths""",
    PolyMesh: "points face_offsets face_points owner neighbour patches",
    Patch: "name type start size twin",
    Law: "kind table",
    Schemes: """time off_centring lagged convection coefficient watched gradient pressure_gradient
        correction orthogonal transposed new_flux relaxation sweeps""",
    Source: "kind name field zone",
    GradientScheme: "method limit",
    Coupling: "outer correctors non_orthogonal predictor transonic sonic enthalpy",
    Interpolant: "nodes warps degree outside_degree regression lengths",
    Region: "runs interpolant charts=roms calibration alignment",
    Calibration: "cells checks",
    Checks: "runs absent histories residuals errors forces growth quantities",
    Alignment: "clocks periods timing interpolant pressure runs",
    LocalRom: """first takes_over modes singular_values energy coefficients autoencoder paths
        change_of_basis samples operators faces pressures remainders=flux_correction carried
        solve_errors""",
    FaceModes: "given flux strengths",
    Autoencoder: "encoder hidden readout",
    Layer: "weights bias activation stride padding transposed carried",
    Sample: "cells weights priorities basis",
    Kriging: "cells whitening responses trend foretold=predicted faces",
    Carried: "modes mixing level logarithmic bounds",
    Average: "faces shares",
    CaseWording: "dimensions conditions patches zones",
    Entry: "text numbers",
}
_hints = cache(get_type_hints)


def _keys(schema: dict[type, str], stored: type) -> dict[str, str]:
    """Each key with its attribute."""
    pairs = (word.partition("=") for word in schema[stored].split())
    keys = {key: attribute or key for key, _, attribute in pairs}
    if set(keys.values()) != {field.name for field in fields(stored)}:
        raise TypeError(f"the schema of a bundle does not match the fields of {stored.__name__}")
    return keys


def to_manifest(node: Any, schema: dict[type, str] = SCHEMA) -> Any:
    """A model as dictionaries, lists and arrays."""
    if isinstance(node, Model):
        schema = SCHEMA | kind_of(node).schema
    if is_dataclass(node):
        node = {key: getattr(node, name) for key, name in _keys(schema, type(node)).items()}
    if isinstance(node, dict):
        return {key: to_manifest(value, schema) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [to_manifest(value, schema) for value in node]
    return node


def from_manifest(manifest: Any) -> Model:
    """Raises ValueError if it does not describe a model."""
    return validated(_by_attribute(manifest, Model, None), Model)


def _by_attribute(node: Any, hint: Any, kind: Any) -> Any:
    """The same tree under the attributes' names. What is amiss is left for validation."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return _by_attribute(node, parts[0], kind)
    if origin is tuple and isinstance(node, list):
        return [_by_attribute(value, parts[0], kind) for value in node]
    if not isinstance(node, dict):
        return node
    if origin is dict:
        return {key: _by_attribute(value, parts[1], kind) for key, value in node.items()}
    if not (isinstance(hint, type) and is_dataclass(hint)):
        return node
    if hint is Model:
        kind = _first_kind(node.get("kinds"))
    keys = _keys(SCHEMA | kind.schema, hint).items()
    found = {
        name: _by_attribute(node[key], _hints(hint)[name], kind)
        for key, name in keys
        if key in node
    }
    if hint is LocalRom and (operators := found.get("operators")) is not None:
        own = kind.operators or type(None)
        found["operators"] = validated(_by_attribute(operators, own, kind), own)
    return found


def _first_kind(names: Any) -> Any:
    if not (isinstance(names, list) and names and all(str(name) in KINDS for name in names)):
        raise ValueError(f"its kinds of model are {names}, and this romserve has {list(KINDS)}")
    return find_kind(names[0])
