"""A turbulence model's own field. Its closure gives its diffusivity and adds its sources."""

from collections.abc import Mapping

from romcore.fv.equations.scalar import further_terms

__all__ = ["diffusivity", "further_terms"]


def diffusivity(constants: Mapping[str, float], field: str) -> tuple[float, float]:
    return 0.0, 1.0
