"""Restore a folder of grey images from one instrument, several at a time, on any device.

python examples/batch_inference.py OBSERVED RESTORED --psf gaussian:1.5 --device cuda
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import torch

import unrolled_prox as up
from unrolled_prox.io import read_image, read_psf, write_image

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("observed", type=Path)
parser.add_argument("restored", type=Path)
parser.add_argument("--psf", required=True, help="a file, or a spec such as gaussian:1.5")
parser.add_argument("--method", default="auto", help="or classical, learned, or a weights file")
parser.add_argument("--batch", type=int, default=8)
parser.add_argument("--device", default="cpu")
args = parser.parse_args()

psf, restorer = read_psf(args.psf), None
paths = sorted(path for path in args.observed.glob("[!.]*") if path.is_file())
for start in range(0, len(paths), args.batch):
    batch = paths[start : start + args.batch]
    images = [read_image(path) for path in batch]
    # The PSF has two axes, so the first axis of the stack is a batch.
    stack = np.stack([image.data for image in images])
    if restorer is None:  # The first image decides the noise and the method for all.
        restorer = up.Restorer(stack, psf, method=args.method, device=args.device)
    with torch.inference_mode():
        results = restorer(torch.from_numpy(stack.astype(np.float32)).to(args.device)).cpu().numpy()
    for path, image, result in zip(batch, images, results, strict=True):
        write_image(args.restored / path.name, dataclasses.replace(image, data=result))
        print(args.restored / path.name)
