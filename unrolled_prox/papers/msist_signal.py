"""Figure 1 of Zhang and Kingsbury, "Improved bounds for subband-adaptive iterative
shrinkage/thresholding algorithms": how fast each α converges on a signal."""

import math
from pathlib import Path
from typing import Any

import pywt.data
import torch

from ..frames.wavelets import Wavelets
from ..functions.l1 import L1
from ..operators.convolution import Convolution
from .msist_experiment import Experiment
from .report import Plot, Report, Table, Value
from .solver_race import iterations_to_reach

# The paper's settings.
BLUR_LENGTH = 30
NOISE_VARIANCE = 0.02
LEVELS = 6
# Ours. The signal has a standard deviation of about 18, so the noise is 42 dB below it.
SIGNAL = "Piece-Regular"
WEIGHTS = (0.125, 0.25, 0.5, 1.0, 2.0)
CLOSE_DECIBELS = 0.1


@torch.no_grad()
def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Undo a moving average in the db4 basis, with IST, SISTA and MSIST for each K."""
    length, most_corrections = (128, 10) if tiny else (1024, 100)
    counts = (2, 5, 20) if tiny else (10, 100, 1000)
    truth = torch.tensor(pywt.data.demo_signal(SIGNAL, length), dtype=torch.float32)[None, None]
    blur, basis = Convolution(torch.ones(BLUR_LENGTH) / BLUR_LENGTH), Wavelets("db4", LEVELS)
    experiment = Experiment.at_sigma(truth, blur, math.sqrt(NOISE_VARIANCE))
    methods: dict[str, dict[str, Any]] = {
        "IST": {"alpha": "ist"},
        "SISTA": {"alpha": "sista"},
        "SISTA, ½α": {"alpha": "sista", "step": 2.0},
        "MSIST, K = ∞": {"corrections": most_corrections},
        **{f"MSIST, K = {k}": {"corrections": k} for k in (9, 1, 0)},
    }

    def curve(weight: float, iterations: int, **settings: Any) -> list[float]:
        # The safeguard would shorten the steps that are being compared.
        return experiment.run(L1(weight), basis, iterations, **settings, safeguard=False)[0]

    weight = max(WEIGHTS, key=lambda weight: curve(weight, counts[-1] // 2)[-1])
    limit = curve(weight, 3 * counts[-1])[-1]
    curves = {name: curve(weight, counts[-1], **settings) for name, settings in methods.items()}
    table = Table(
        f"Figure 1: ISNR in dB, which tends to {limit:.2f}",
        [*(f"{count} iterations" for count in counts), f"iterations to {CLOSE_DECIBELS} dB of it"],
    )
    for name, isnr in curves.items():
        needed = iterations_to_reach((torch.tensor([isnr]) - limit).abs(), CLOSE_DECIBELS)
        reached = [Value(isnr[count - 1]) for count in counts]
        table.rows[name] = [*reached, None if needed is None else Value(needed)]
    notes = [
        f"The paper gives neither its signal, its start nor its weight, and its values are in a"
        f" plot, so only the ordering compares. Ours is {length} samples of PyWavelets' {SIGNAL}."
        f" Every method starts from the observation, with the ℓ1 weight {weight:g}, the best of"
        f" {len(WEIGHTS)} for the final ISNR. K = {most_corrections} stands for ∞."
    ]
    if image is not None:
        notes.append(f"The signal is built in, so {image.name} was not read.")
    plot = Plot("Figure 1", "iteration", "ISNR in dB", curves, log_x=True)
    title = "Zhang and Kingsbury, Figure 1: convergence on a signal"
    return Report(title, [table], notes, plots={"isnr": plot})
