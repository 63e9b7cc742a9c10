"""Recover an image from a quarter of its Fourier coefficients, as in accelerated MRI."""

import torch

import unrolled_prox as up

SIZE, SIGMA, WEIGHT = 64, 0.01, 100.0
generator = torch.Generator().manual_seed(0)

# A phantom of three ellipses: each has a centre, two half axes and a brightness.
rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, SIZE)] * 2, indexing="ij")
ELLIPSES = [(0, 0, 0.9, 0.7, 0.6), (-0.3, 0.2, 0.3, 0.2, 0.4), (0.35, -0.15, 0.2, 0.35, -0.4)]
phantom = sum(
    level * (((rows - y) / height) ** 2 + ((columns - x) / width) ** 2 < 1)
    for y, x, height, width, level in ELLIPSES
)[None, None]

# Low frequencies are the likeliest to be measured.
radius = torch.hypot(*torch.meshgrid(*[torch.fft.fftfreq(SIZE)] * 2, indexing="ij")).flatten()
measured = torch.multinomial((radius + 0.01) ** -2, SIZE**2 // 4, generator=generator)


def scan(x):
    """Map `(batch, 1, SIZE, SIZE)` images to `(batch, sample)` complex measurements."""
    return torch.fft.fft2(x, norm="ortho").flatten(1)[:, measured]


scanner = up.LinearMap(scan, shape=(1, SIZE, SIZE))  # Autograd gives the adjoint.
noise = torch.randn(2, 1, len(measured), generator=generator)
samples = scan(phantom) + SIGMA * torch.complex(*noise)

problem = up.Problem(
    up.Gaussian(SIGMA).fidelity(samples) @ scanner, up.TotalVariation(WEIGHT, boundary="valid")
)
solution = up.solve(problem)

for name, image in [("zero-filled", scanner.adjoint(samples)), ("total variation", solution.x)]:
    print(f"{name}: {-10 * (image - phantom).square().mean().log10():.1f} dB")
