"""The turbulence models, by their names in OpenFOAM."""

import sys
from typing import Any

from romcore.fv.turbulence.k_epsilon import KEpsilon
from romcore.fv.turbulence.k_omega_sst import KOmegaSST
from romcore.fv.turbulence.realizable_k_epsilon import RealizableKE
from romcore.fv.turbulence.spalart_allmaras import SpalartAllmaras

MODELS: dict[str, Any] = {
    "kEpsilon": KEpsilon,
    "realizableKE": RealizableKE,
    "kOmegaSST": KOmegaSST,
    "SpalartAllmaras": SpalartAllmaras,
}


def model_fields(name: str) -> tuple[str, ...]:
    return sys.modules[MODELS[name].__module__].FIELDS
