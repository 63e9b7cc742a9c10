"""How to restore: what a solver preset holds, and what it means as arguments of `restore`."""

import dataclasses
import inspect
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from .._text import suggestion
from .options import noise_from_spec

_MOST_ITERATIONS = 10**6


@dataclass(frozen=True)
class SolverSettings:
    """Arguments of the solver that `Preset.method` names. None leaves the solver's default."""

    step: float | None = None
    relaxation: float | None = None
    alpha: Literal["msist", "sista", "ist"] | None = None
    reweighted: bool | None = None
    range_space: bool | None = None
    safeguard: bool | None = None


@dataclass(frozen=True)
class Preset:
    """The schema of a preset. The keys but `solver` are also options of the command."""

    method: str = "auto"
    solver: SolverSettings = field(default_factory=SolverSettings)
    iterations: int | None = None
    tol: float | None = None
    strength: float = 1.0
    noise: str = "auto"
    boundary: Literal["open", "periodic"] = "open"
    resolution: float | tuple[float, ...] | None = None
    floor: float | Literal["auto", "none"] | None = "auto"
    bad_pixels: bool = True
    encoding: float | Literal["auto", "linear", "srgb"] = "auto"

    def __post_init__(self) -> None:
        for name in ("iterations", "tol", "strength", "resolution", "encoding"):
            value = getattr(self, name)
            for each in value if isinstance(value, tuple) else [value]:
                if isinstance(each, int | float) and not 0 < each < math.inf:
                    raise ValueError(f"{name} must be above 0, not {each}")
        if (self.iterations or 0) > _MOST_ITERATIONS:
            raise ValueError(f"iterations may be {_MOST_ITERATIONS} at most, not {self.iterations}")

    def arguments(self, device: Any) -> dict[str, Any]:
        """Return the keyword arguments of `restore`, but for the encoding, which is an image's."""
        keys = ("iterations", "tol", "strength", "boundary", "resolution", "bad_pixels")
        plain = {key: getattr(self, key) for key in keys}
        plain["floor"] = None if self.floor == "none" else self.floor
        method, noise = self._method(device), noise_from_spec(self.noise)
        return {"method": method, "noise": noise, "device": device, **plain}

    def _method(self, device: Any) -> Any:
        from ..methods.model import Model
        from ..methods.names import METHODS
        from ..solvers.names import SOLVERS, solver_named

        settings = {k: v for k, v in dataclasses.asdict(self.solver).items() if v is not None}
        if self.method in SOLVERS:
            for key in settings.keys() - inspect.signature(SOLVERS[self.method]).parameters:
                raise ValueError(f"the solver {self.method} has no setting {key!r}")
            return solver_named(self.method, **settings)
        is_weights = self.method.endswith(".safetensors") or Path(self.method).is_file()
        if self.method not in METHODS and not is_weights:
            hint = suggestion(self.method, [*METHODS, *SOLVERS])
            raise ValueError(f"unknown method {self.method!r}; {hint}")
        if settings:
            raise ValueError(f"solver settings need a solver as the method: {', '.join(SOLVERS)}")
        return self.method if self.method in METHODS else Model.load(self.method).to(device)
