"""Decisions in the data's own units, and in words."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..noise import opponent
from ..noise.laws import Noise, levels_of
from .decision import Decision
from .request import Request

logger = logging.getLogger("unrolled_prox")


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
        method: How it is restored; of a mixture, the largest part.
        reason: Why.
        mixture: Each method that has a part in the result, with that part.
        allowance: The standard deviation that is added to the noise for an inexact PSF.
        stripes: That of the columns' offsets and of the rows', which are removed.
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
    mixture: tuple[tuple[str, float], ...] = ()
    allowance: float = 0.0
    stripes: tuple[float, float] = (0.0, 0.0)

    def lines(self) -> list[str]:
        """Return the finding in words, without its label."""
        levels = (f"{name}={level:.4g}" for name, level in levels_of(self.noise).items() if level)
        lines = [f"noise {self.origin}: {type(self.noise).__name__}({', '.join(levels)})"]
        if self.spectrum is not None:
            powers = ", ".join(f"{power:.2g}" for power in self.spectrum)
            lines[0] += f", correlated (power from coarse to fine: {powers})"
        parts = " + ".join(f"{method} ({weight:.0%})" for method, weight in self.mixture)
        method = parts if len(self.mixture) > 1 else self.method
        lines.append(f"method: {method}, because {self.reason}")
        if self.allowance:
            lines.append(
                f"allowance for an inexact PSF: as much as noise of σ={self.allowance:.3g}"
            )
        if any(self.stripes):
            pairs = zip(("columns", "rows"), self.stripes, strict=True)
            found = (f"σ={sigma:.3g} in the {axis}" for axis, sigma in pairs if sigma)
            lines.append("stripes removed: " + ", ".join(found))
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


def leading(decisions: Sequence[Decision]) -> list[Decision]:
    """Return, of one item's decisions, the one that has the largest part in each channel."""
    largest = max(decisions, key=lambda decision: decision.weight)
    alike = [decision for decision in decisions if len(decision.wholes) == len(largest.wholes)]
    return list({d.channel: d for d in sorted(alike, key=lambda d: d.weight)}.values())


def findings(request: Request, decisions: Sequence[Decision], decision: Decision) -> list[Finding]:
    """Return one for each plane of one of an item's decisions. The floor is that of no light."""
    item, detector, scale = request.items[decision.item], decision.detector, decision.detector.scale
    shares: dict[str, float] = {}
    for each in decisions:
        if decision.channel in range(len(item.blurs))[each.channels]:
            for method, weight in zip(*each.choice[:2], strict=True):
                shares[method.label] = shares.get(method.label, 0) + each.weight * weight
    mixture = sorted(shares.items(), key=lambda part: -part[1])
    names = opponent.NAMES if len(detector.planes) > 1 else [f"channel {decision.channel}"]
    return [
        Finding(
            label=item.label + f"{names[index]}: " * (len(item.blurs) > 1),
            noise=plane.noise.law.rescaled(scale),
            origin=decision.origin,
            spectrum=plane.noise.spectrum,  # type: ignore[arg-type]
            floor=None if decision.least is None or index else decision.least * scale,
            bad_pixels=decision.faults.defects,
            blank_pixels=decision.faults.blanks,
            clipped_pixels=decision.faults.clipped[index],
            method=mixture[0][0],
            reason=decision.choice.reason,
            mixture=tuple(mixture),
            allowance=math.sqrt(decision.allowances[index]) * scale,
            stripes=(math.sqrt(plane.stripes[0]) * scale, math.sqrt(plane.stripes[1]) * scale),
        )
        for index, plane in enumerate(detector.planes)
    ]


def log_decisions(request: Request, decisions: Sequence[Decision]) -> None:
    """Say what was decided for one item; of a colour picture, for its brightness."""
    for decision in leading(decisions) if logger.isEnabledFor(logging.INFO) else []:
        finding = findings(request, decisions, decision)[0]
        if decision.choice.methods[0].finds_floor:  # Only `diagnose` works that out ahead.
            finding = replace(finding, floor=None)
        for line in finding.lines():
            logger.info("%s%s", finding.label, line)
