"""What is decided once for a whole image, as plain numbers, so that all its tiles agree."""

from typing import Literal, NamedTuple

from ..noise.bad_pixels import Sharpness
from ..noise.description import Description
from .pixels import Reading

# "given" is the user's network or solver, on the fitted rule's problem.
Method = Literal["calibrated", "fitted", "learned", "given", "richardson-lucy"]


class PlanePlan(NamedTuple):
    """How to restore one plane. Levels are in units of `scale`, which keeps squares in range.

    Attributes:
        scale: A power of two near the largest value.
        noise: What the detector added.
        origin: Where that description came from, in words.
        method: How to restore it.
        reason: Why, in words.
        mean: That of the whole image, without any background.
        contrast: Its standard deviation, without the noise.
        sigma: The noise's root mean square.
        least: The value that the scene cannot be below, if one is known.
        is_coarse: Whether to restore it at half the resolution.
        has_holes: Whether more than a few pixels are unobserved.
        has_ground: Whether the result is to stay above the scene's ground too.
        steps: For the calibrated rule, its `starting_steps`.
        extents: The width of the PSF that the borders allow for.
        screen: If bad pixels are to be looked for, what tells them from the scene.
        outliers: How many pixels it left out of the surveyed part.
    """

    scale: float
    noise: Description
    origin: str
    method: Method
    reason: str
    mean: float
    contrast: float
    sigma: float
    least: float | None
    is_coarse: bool
    has_holes: bool
    has_ground: bool
    steps: int
    extents: tuple[int, ...]
    screen: Sharpness | None
    outliers: int


class Plan(NamedTuple):
    """How to restore one item.

    Attributes:
        item: Which item it is.
        planes: One for each channel; if it `is_joint`, those of `colour.to_opponent`.
        readings: One for each channel.
        is_colour: Whether the channels are red, green and blue.
        blank: How many pixels of each channel are a blank margin, in the surveyed part.
        clipped: Likewise, how many are saturated.
        surveyed: The share of the pixels that was surveyed.
    """

    item: int
    planes: tuple[PlanePlan, ...]
    readings: tuple[Reading, ...]
    is_colour: bool
    is_joint: bool
    blank: tuple[int, ...]
    clipped: tuple[int, ...]
    surveyed: float
