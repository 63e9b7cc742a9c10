"""A plan in the data's own units, and in words."""

import logging
from dataclasses import dataclass, replace

from ..noise.laws import Noise, levels_of
from .plan import Plan
from .request import Request

logger = logging.getLogger("unrolled_prox")

_OPPONENTS = ("brightness", "red against blue", "green against magenta")
_METHODS = {"calibrated": "classical, calibrated", "fitted": "classical, fitted"}


@dataclass(frozen=True)
class Finding:
    """What was decided for one channel of one item. With `encoding`, levels are in linear light.

    Attributes:
        label: Which item and channel it is; empty if there is only one.
        noise: The law of its noise, which `restore` would take as `noise`.
        origin: Whether that was given or estimated.
        spectrum: The noise's power over its variance, at about 0.1, 0.2, 0.4, 0.6, 0.85 and 1.1
            times the Nyquist frequency; None if it is white.
        floor: The level that the result stays above, or its median if it varies; None if none.
        bad_pixels: How many were left out as hot, dead or struck, with their neighbours.
        blank_pixels: How many were left out as a blank margin.
        clipped_pixels: How many are saturated. For a large image, the counts are from a sample.
        method: How it is restored.
        reason: Why.
    """

    label: str
    noise: Noise
    origin: str
    spectrum: tuple[float, ...] | None
    floor: float | None
    bad_pixels: int
    blank_pixels: int
    clipped_pixels: int
    method: str
    reason: str

    def lines(self) -> list[str]:
        """Return the finding in words, without its label."""
        levels = (f"{name}={level:.4g}" for name, level in levels_of(self.noise).items() if level)
        lines = [f"noise {self.origin}: {type(self.noise).__name__}({', '.join(levels)})"]
        if self.spectrum is not None:
            powers = ", ".join(f"{power:.2g}" for power in self.spectrum)
            lines[0] += f", correlated (power from coarse to fine: {powers})"
        lines.append(f"method: {self.method}, because {self.reason}")
        counts = {
            "hot, dead or struck": self.bad_pixels,
            "blank": self.blank_pixels,
            "clipped": self.clipped_pixels,
        }
        if any(counts.values()):
            lines.append(
                "bad pixels: " + ", ".join(f"{n} {kind}" for kind, n in counts.items() if n)
            )
        return lines + ([] if self.floor is None else [f"floor: {self.floor:.5g}"])


def findings(request: Request, plan: Plan) -> list[Finding]:
    """Return one for each plane. The floor is only the level of no light."""
    found = []
    for channel, plane in enumerate(plan.planes):
        name = _OPPONENTS[channel] if plan.is_joint else f"channel {channel}"
        counts = plane.outliers, plan.blank[channel], plan.clipped[channel]
        bad, blank, clipped = (round(count / plan.surveyed) for count in counts)
        found.append(
            Finding(
                request.items[plan.item].label + f"{name}: " * (len(plan.planes) > 1),
                plane.noise.law.rescaled(plane.scale),
                plane.origin,
                plane.noise.spectrum,  # type: ignore[arg-type]
                None if plane.least is None else plane.least * plane.scale,
                bad,
                blank,
                clipped,
                method=_METHODS.get(plane.method, plane.method),
                reason=plane.reason,
            )
        )
    return found


def log_plan(request: Request, plan: Plan) -> None:
    """Say what was decided; of a colour picture, for its brightness."""
    if logger.isEnabledFor(logging.INFO):
        for finding in findings(request, plan)[: 1 if plan.is_joint else None]:
            is_whole = not finding.method.endswith("calibrated")  # Its floor is not found yet.
            for line in (finding if is_whole else replace(finding, floor=None)).lines():
                logger.info("%s%s", finding.label, line)
