"""Table 1 of Dupé, Fadili and Starck, "Deconvolution under Poisson noise using exact data fidelity
and synthesis or analysis sparsity priors", on a simulated field of stars and galaxies."""

import math
from pathlib import Path

import torch
from torch import Tensor

from ..frames.undecimated import UndecimatedWavelets
from ..operators.convolution import Convolution
from ..restoration.restore import restore
from ..solvers.driver import solve
from .pictures import TINY_SIZE, load_picture
from .poisson import MODELS, NESTED, Experiment
from .report import Report, Table, Value

# The paper's mean absolute errors, on its own field. They are only ever printed.
PUBLISHED = {
    "NaiveG": 39.8,
    "StabG": 43.0,
    "PPXA+, analysis": 40.0,  # PIDAL-FA
    "PPXA+, synthesis": 43.6,  # PIDAL-FS
    "Prox-FA": 37.8,
    "Prox-FS": 35.6,
}
# In photons. The paper gives the peak, and no sky.
PEAK = 18_000.0
SKY = 30.0
SIDE = 128
_PIXELS_PER_STAR, _PIXELS_PER_GALAXY = 400, 800
_TOLERANCE = 1e-5


def field(side: int, generator: torch.Generator) -> Tensor:
    """Return Gaussian stars and inclined exponential discs over three decades, on a flat sky."""
    places = torch.arange(side, dtype=torch.float32)
    light = torch.zeros(side, side)
    stars, galaxies = side**2 // _PIXELS_PER_STAR, side**2 // _PIXELS_PER_GALAXY
    for index in range(stars + galaxies):
        y, x, depth, size, flatness, turn = torch.rand(6, generator=generator).tolist()
        rows, columns = places[:, None] - y * side, places - x * side
        if index < stars:
            light += 10 ** (-3 * depth**0.6) * torch.exp(-(rows**2 + columns**2) / (2 * 0.7**2))
        else:
            cosine, sine = math.cos(math.pi * turn), math.sin(math.pi * turn)
            along, across = cosine * rows + sine * columns, cosine * columns - sine * rows
            radius = torch.hypot(along, across / (1 - 0.7 * flatness))
            light += 10 ** (-0.7 - 2 * depth**0.6) * torch.exp(-radius / (1 + 3 * size))
    return (SKY + light * (PEAK - SKY) / light.max())[None, None]


def aberrated_psf(width: int) -> Tensor:
    """Return the PSF of an obstructed mirror with spherical aberration: a core in a wide halo."""
    frequencies = torch.fft.fftfreq(256)
    radius = torch.hypot(frequencies[:, None], frequencies) / 0.25  # λ/D is two pixels
    waves = 1.5 * radius**4 - 0.6 * radius**2
    pupil = torch.polar(((radius > 0.33) & (radius < 1)).float(), 2 * math.pi * waves)
    kept = slice(128 - width // 2, 128 + width // 2 + 1)
    psf = torch.fft.fftshift(torch.fft.ifft2(pupil).abs().square())[kept, kept]
    return psf / psf.sum()


def reproduce(image: Path | None = None, *, tiny: bool = False) -> Report:
    """Restore the field with undecimated wavelets, each method at its weight of least error."""
    generator = torch.Generator().manual_seed(0)
    if image is None:
        truth, sky = field(TINY_SIZE if tiny else SIDE, generator), SKY
        note = "Image: a simulated field. It is not the paper's, so only the ordering compares."
    else:
        picture = load_picture(image, paper="sky", tiny=tiny)
        truth, sky, note = picture.pixels * (PEAK / picture.pixels.max()), 0.0, picture.note
    strengths = (1.0, 0.1) if tiny else tuple(3.0**power for power in range(0, -6, -1))
    iterations = 3 if tiny else 300
    psf = aberrated_psf(9 if tiny else 41)
    blur, frame = Convolution(psf), UndecimatedWavelets("db2", levels=3)
    counts = torch.poisson(blur(truth).clamp_min(0), generator)
    # Positivity binds only on the light above the sky, so that is what the methods estimate.
    experiment = Experiment(
        truth - sky, counts, blur, frame, strengths, iterations, lowpass=1.0, sky=sky
    )

    above_sky = {"Richardson-Lucy": experiment.richardson_lucy()}
    best: dict[str, float] = {}
    for name, model in MODELS.items():
        problems = (experiment.problem(model, strength) for strength in strengths)
        scan = torch.stack([solve(p, tol=_TOLERANCE, iterations=iterations).x for p in problems])
        index = int(experiment.errors(scan).argmin())
        above_sky[name], best[name] = scan[index], strengths[index]
    for name, (twin, solver) in NESTED.items():
        problem, best[name] = experiment.problem(MODELS[twin], best[twin]), best[twin]
        above_sky[name] = solve(problem, solver(), tol=_TOLERANCE, iterations=iterations).x
    estimates = {"observed": counts} | {name: x + sky for name, x in above_sky.items()}
    estimates["restore"] = restore(counts[0, 0], psf)[None, None]

    is_faint = truth <= truth.median()
    rows: dict[str, list[Value | None]] = {
        name: [
            Value(float((x - truth).abs().mean()), PUBLISHED.get(name)),
            Value(float((x - truth)[is_faint].abs().mean())),
            Value(1000 * best[name]) if name in best else None,
        ]
        for name, x in estimates.items()
    }
    columns = ["whole field", "fainter half", "weight × 1000"]
    notes = [
        note,
        f"The peak is {PEAK:.0f} photons. The PSF imitates Hubble's before its repair, with"
        f" {100 * psf.max():.0f}% of the light in its central pixel. Each solve takes at most"
        f" {iterations} iterations. Weights are over the root of the mean count, and those tried"
        f" run from {min(strengths):.2g} to {max(strengths):g}. The lowpass is penalised too.",
        "As in the paper, the true scene chooses each weight, and here Richardson-Lucy's iteration"
        f" too. These methods are told the sky's level, {sky:g} photons, and keep the scene above"
        " it. `restore` is given the counts and the PSF alone. The values beside PPXA+ are those"
        " of PIDAL. The paper's RL-MRS (63.5), RL-TV (52.8) and FTITPR (60.9) are not run.",
    ]
    # A logarithmic stretch shows the faint galaxies and the sky beside the brightest star.
    pictures = {
        name.lower().replace("+, ", "-"): (x[0].clamp_min(0) / SKY).log1p()
        * 255
        / math.log1p(PEAK / SKY)
        for name, x in ({"original": truth} | estimates).items()
    }
    table = Table("Mean absolute error, in photons", columns, {**rows}, 1)
    return Report("Dupé, Fadili and Starck, Table 1: a simulated sky", [table], notes, pictures)
