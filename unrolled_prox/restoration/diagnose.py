"""What `restore` would decide, without restoring."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from ..methods.light import Light
from ..noise.laws import Noise
from .findings import Finding, findings
from .plan import Plan
from .planes import as_tensors, measure, read_planes
from .request import Block, Request, read_request
from .restore import with_defaults
from .survey import sample, survey
from .tools import Tools


@dataclass(frozen=True)
class Diagnosis:
    """All that `restore` decides. Print it.

    Its other attributes, such as `noise` and `method`, are those of the first finding.

    Attributes:
        findings: One for each channel of each item. Each has a `label`, the `noise` with its
            `origin` and `spectrum`, the `floor`, the counts `bad_pixels`, `blank_pixels` and
            `clipped_pixels`, and the `method` with its `reason`.
        tiles: How many tiles there are along each axis.
    """

    findings: tuple[Finding, ...]
    tiles: tuple[int, ...]

    @property
    def noise(self) -> Noise:
        return self.findings[0].noise

    @property
    def floor(self) -> float | None:
        return self.findings[0].floor

    @property
    def bad_pixels(self) -> int:
        return self.findings[0].bad_pixels

    @property
    def method(self) -> str:
        return self.findings[0].method

    @property
    def reason(self) -> str:
        return self.findings[0].reason

    def __str__(self) -> str:
        lines = []
        for finding in self.findings:
            absent = ["bad pixels: none", "floor: none"]
            own = finding.lines()
            own += [a for a in absent if not any(line.startswith(a[:5]) for line in own)]
            lines += [finding.label + line for line in own]
        if max(self.tiles) > 1:
            lines.append("tiles: " + "×".join(map(str, self.tiles)))
        return "\n".join(lines)


def diagnose(observed: Any, psf: Any = None, **options: Any) -> Diagnosis:
    """Return what `restore` would decide for these arguments, and why."""
    request, block, _ = read_request(observed, psf, with_defaults(options))
    block, found = sample(block, request), []
    for index in range(len(request.items)):
        own = block.item(index)
        plan = survey(request, index, own)
        floors = _grounds(request, plan, own)
        for finding, floor in zip(findings(request, plan), floors, strict=True):
            known = [level for level in (finding.floor, floor) if level is not None]
            found.append(replace(finding, floor=max(known, default=None)))
    return Diagnosis(tuple(found), request.tiling.counts)


@torch.no_grad()
def _grounds(request: Request, plan: Plan, block: Block) -> list[float | None]:
    """Return the median of each plane's ground, if its method stands on that."""
    options, tools = request.options, Tools(request.psfs, {}, None, None)
    tensors = as_tensors(block.mapped(lambda array: array[None]), options.device)
    grounds: list[float | None] = []
    for plane in read_planes(request, tools, [plan], tensors)[0]:
        if not plane.plan.has_ground:
            grounds.append(None)
            continue
        light = Light.of(
            measure(options, tools, [plane], [options.boundary] * len(options.upscale))
        )
        grounds.append(float(light.ground[:, :, *light.window].median()) * plane.plan.scale)
    return grounds
