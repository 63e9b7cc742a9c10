"""What `restore` would decide, without restoring."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from ..imaging.forward import Instrument
from ..noise.laws import Noise
from .computation import as_tensors
from .deciding import decide
from .decision import Decision
from .findings import Finding, findings, leading
from .inverse import Inverse, is_inverse
from .request import Request, read_request
from .restore import with_defaults
from .sampling import Sample, samples


@dataclass(frozen=True)
class Diagnosis:
    """All that `restore` decides. Print it.

    Its other attributes, such as `noise` and `method`, are those of the first finding.

    Attributes:
        findings: One for each channel of each item. Each has a `label`, the `noise` with its
            `origin` and `spectrum`, the `floor`, the counts `bad_pixels`, `blank_pixels` and
            `clipped_pixels`, the `stripes`, the `allowance` for an inexact PSF, and the `method`
            with its `reason` and the `mixture` that it is the largest part of.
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
    if is_inverse(psf):
        inverse = Inverse(observed, psf, with_defaults(options), with_defaults({}))
        return Diagnosis((inverse.finding(),), (1,) * (len(inverse.shape) - 1))
    (request, raw, _), found = read_request(observed, psf, with_defaults(options)), []
    for index in range(len(request.items)):
        sample = next(samples(request, raw.at(slice(index, index + 1))))
        decisions = decide(request, index, sample)
        for decision in leading(decisions):
            first, *others = findings(request, decisions, decision)
            levels = first.floor, _own_floor(request, decision, sample)
            floor = max((level for level in levels if level is not None), default=None)
            found += [replace(first, floor=floor), *others]
    return Diagnosis(tuple(found), request.tiling.counts)


@torch.no_grad()
def _own_floor(request: Request, decision: Decision, sample: Sample) -> float | None:
    """Return the median of the floor that the leading method finds, if it finds one."""
    method, options = decision.choice.methods[0], request.options
    if not method.finds_floor:
        return None
    raw = as_tensors(sample.raw, torch.device("cpu")).at(0, slice(None), decision.channels)
    psf = request.items[decision.item].blurs[decision.channel].psf
    kernel = None if psf is None else torch.from_numpy(psf).to(raw.data)[None, None]
    instrument = Instrument(kernel, decision.extents, [options.boundary] * len(options.upscale))
    view = decision.view(decision.detector.read(raw).planes, instrument, False)
    floor = method.floor(view.upscaled(options.upscale))
    return None if floor is None else float(floor.median()) * decision.detector.scale
