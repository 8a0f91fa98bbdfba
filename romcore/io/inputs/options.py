"""What a request may choose about how it is solved. This module imports no numerics."""

import re
from typing import Literal

from pydantic import Field, field_validator

from romcore.errors import unknown
from romcore.io.inputs.schemas import Table
from romcore.reduction.sampling.table import FIXED_METHODS
from romcore.roms.table import AUTO, METHODS

MAX_POINTS = 1_000_000
HYPER_REDUCTIONS = ("leverage", "kriging", "c-up50", *FIXED_METHODS, "none")


class Options(Table):
    """Whatever is left out takes the model's default."""

    method: Literal[(AUTO, *METHODS)] = Field(  # type: ignore[valid-type]
        default="nm-lspg", description="auto takes the best. The interpolations solve no equation."
    )
    hyper_reduction: str = Field(
        default="leverage", description=f"One of {', '.join(HYPER_REDUCTIONS)}; c-upN takes any N."
    )
    points: int = Field(default=100, ge=1, le=MAX_POINTS, description="Cells in the sample.")
    optimizer: Literal["gauss-newton", "levenberg-marquardt", "pounders"] = "gauss-newton"
    damping: float = Field(
        default=1e-4, ge=0, le=1e3, description="As a share of the mean curvature."
    )
    iterations: int = Field(default=8, ge=1, le=100, description="The most in one time step.")
    tolerance: float = Field(
        default=1e-2, gt=0, description="The latent update that ends a time step."
    )
    defect: bool = Field(default=True, description="Subtract the residual of the training runs.")
    substeps: int = Field(default=1, ge=1, le=64, description="Time steps for each saved step.")

    @field_validator("hyper_reduction")
    @classmethod
    def _known(cls, name: str) -> str:
        name = name.lower()
        if name not in HYPER_REDUCTIONS and not re.fullmatch(r"c-up[1-9][0-9]{0,5}", name):
            raise ValueError(str(unknown("hyper-reduction", name, HYPER_REDUCTIONS)))
        return name

    @property
    def linear(self) -> bool:
        """Whether the states lie in the span of the modes, and not on the manifold."""
        return self.method not in ("nm-lspg", "latent-interpolation")

    @property
    def solves(self) -> bool:
        """Whether the method solves any equation."""
        return self.method.endswith("lspg")

    @property
    def update_every(self) -> int | None:
        """N, for c-upN."""
        return int(self.hyper_reduction[4:]) if self.hyper_reduction.startswith("c-up") else None
