"""What is decided once for a whole image, as plain numbers, so that all its tiles agree."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..imaging import completion
from ..imaging.forward import Instrument
from ..imaging.view import View, Whole
from ..methods.base import Choice
from ..noise.description import Description
from ..noise.detector import Detector
from ..noise.laws import Noise, levels_of, with_levels
from ..noise.opponent import laws_of_planes
from ..noise.pixels import Pixels


class Faults(NamedTuple):
    """How many pixels are defects, blank and, in each channel, clipped; of a large image, about."""

    defects: int
    blanks: int
    clipped: tuple[int, ...]


class Decision(NamedTuple):
    """How to restore one channel, or a picture's three colours together.

    Levels are in units of the detector's scale, which keeps squares in range.

    Attributes:
        item: Which item it is of.
        channel: The first of its channels.
        weight: Its share of their result. Another decision may have the rest.
        detector: What reads the pixels.
        faults: What the survey found among them.
        origin: Where the noise's description came from, in words.
        allowances: The variance that is added to each plane's noise for an inexact PSF.
        wholes: Each plane's statistics.
        least: The value that the first plane cannot be below, if one is known.
        extents: The width of the PSF that the borders allow for.
        has_holes: Whether more than a few pixels are unobserved.
        choice: The methods.
        kind: Equal for decisions whose views can be one batch, each restored as it would be alone.
        is_a_colour: Whether it is restored together with the other two of its kind.
    """

    item: int
    channel: int
    weight: float
    detector: Detector
    faults: Faults
    origin: str
    allowances: tuple[float, ...]
    wholes: tuple[Whole, ...]
    least: float | None
    extents: tuple[int, ...]
    has_holes: bool
    choice: Choice = Choice((), (), "")
    kind: str = ""
    is_a_colour: bool = False

    @property
    def channels(self) -> slice:
        return slice(self.channel, self.channel + len(self.wholes))

    @property
    def filling_steps(self) -> int:
        """As in `View`."""
        noise = min(
            math.sqrt(whole.sigma**2 * noise.harm + noise.error) / whole.contrast
            for whole, noise in zip(self.wholes, self.noises(), strict=True)
        )
        steps = completion.steps_for_borders(max(self.extents), noise)
        return max(steps, completion.STEPS) if self.has_holes else steps

    def noises(self) -> list[Description]:
        """Return each plane's noise, with its allowance."""
        pairs = zip(self.detector.planes, self.allowances, strict=True)
        return [replace(plane.noise, error=allowance) for plane, allowance in pairs]

    def view(
        self,
        planes: Sequence[Pixels],
        instrument: Instrument,
        is_part: bool,
        law: Noise | None = None,
    ) -> View:
        """Return the view of planes that the detector has read.

        Args:
            planes: As tensors.
            instrument: What they were seen through.
            is_part: Whether they are only a part of the image.
            law: The user's, in the data's units, if tensors in it are to stand for their numbers.
        """
        noises = self.noises()
        if law is not None:
            laws = [law.rescaled(1 / self.detector.scale)]
            if len(planes) > 1:
                mean = planes[0].values.new_full((1,), self.wholes[0].mean / math.sqrt(3))
                laws = laws_of_planes(laws[0], mean)
            noises = [_with_tensors(noise, own) for noise, own in zip(noises, laws, strict=True)]
        view = View.of(planes, noises, instrument, self.least, self.wholes)
        whole = view.whole if is_part else None
        return view._replace(whole=whole, filling_steps=self.filling_steps)

    def with_choice(self, choice: Choice, weight: float) -> "Decision":
        """Return it ready to compute."""
        detector, noises = self.detector, self.noises()
        if not any(method.allows_for_psf for method in choice.methods):
            noises = [replace(noise, error=0.0) for noise in noises]
        has_faults = detector.blank or detector.stuck or any(p.screen for p in detector.planes)
        arrays = (
            bool(detector.has_holes or has_faults),
            [c and c.hides_light for c in detector.clippings],
        )
        laws = [
            (
                type(n.law),
                [v == 0 for v in (*levels_of(n.law).values(), n.error)],
                n.spectrum is None,
            )
            for n in noises
        ]
        ready = self._replace(allowances=tuple(float(noise.error) for noise in noises))
        borders = self.extents, ready.filling_steps
        kind = repr((choice[:2], arrays, laws, self.origin, self.least is None, borders))
        return ready._replace(choice=choice, weight=weight, kind=kind)


def _with_tensors(noise: Description, law: Noise) -> Description:
    if type(law) is not type(noise.law):
        return noise
    # A level of zero may have been raised, to explain negative counts.
    levels = {name: level for name, level in levels_of(law).items() if isinstance(level, Tensor)}
    return replace(noise, law=with_levels(noise.law, levels))
