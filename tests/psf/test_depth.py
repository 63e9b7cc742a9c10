"""A microscope's PSF that follows the depth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import unrolled_prox as up
from unrolled_prox.io import Image, read_psf
from unrolled_prox.psf.microscope import Microscope
from unrolled_prox.psf.optics import microscope_psf, psfs_by_depth

pytestmark = pytest.mark.filterwarnings("ignore:the image is sampled too coarsely")

VOXEL, SHAPE = (0.5, 0.15, 0.15), (20, 10, 10)
OPTICS = {"na": 1.3, "wavelength": 520, "sample": 1.33, "voxel": VOXEL}
SPEC = "widefield:na=1.3,wavelength=520,sample=1.33"


def test_the_blend_of_two_nodes_is_nearly_the_psf_between_them():
    scope = Microscope.of("widefield", OPTICS)
    nodes = psfs_by_depth(scope, 1, SHAPE)
    # Under oil, the focus moves about 0.82 times as far as the stage.
    between = microscope_psf(replace(scope, depth=0.82 * 9.5 / (len(nodes) - 1) / 2), 1, SHAPE)
    assert np.linalg.norm(nodes[:2].mean(0) - between) < 0.12 * np.linalg.norm(between)
    assert np.linalg.norm(nodes[-1] - nodes[0]) > 0.3 * np.linalg.norm(nodes[0])


def test_a_deep_point_is_no_brighter_for_the_haze_that_its_psf_leaves_out():
    scope = Microscope.of("widefield", OPTICS)
    narrow, wide = (psfs_by_depth(scope, 1, (20, side, side)) for side in (5, 14))
    np.testing.assert_allclose(narrow.sum((1, 2, 3)), 1)
    dimming = [nodes[-1].max() / nodes[0].max() for nodes in (narrow, wide)]
    assert dimming[0] == pytest.approx(dimming[1], rel=0.01)


def test_planes_that_run_towards_the_coverslip_have_the_mirrored_psfs():
    away, back = (
        psfs_by_depth(Microscope.of("widefield", OPTICS | {"first": first}), 1, SHAPE)
        for first in (6, -6)
    )
    np.testing.assert_allclose(back[0], away[0, ::-1], atol=1e-3 * away.max())


@pytest.mark.parametrize(
    ("more", "options", "varies"),
    [("", {}, True), (",depth=4", {}, False), ("", {"boundary": "periodic"}, False)],
)
def test_a_stack_of_two_channels_gets_a_varying_blur(more, options, varies):
    psf = read_psf(SPEC + ",depth=4", spacing=VOXEL)
    scene, given = np.pad([[[1e5]]], [(10, 9), (5, 4), (5, 4)]), {}
    data = np.random.default_rng(0).poisson(signal.fftconvolve(scene, psf, "same").clip(0) + 9)
    up.restore_image(
        Image(np.stack([data, data]), "CZYX"),
        [SPEC + more, SPEC.replace("520", "680") + more],
        spacing=VOXEL,
        method="richardson-lucy",
        iterations=1,
        observer=lambda arguments, _: given.update(arguments),
        **options,
    )
    assert isinstance(given["psf"][1], up.VaryingBlur) == varies


def test_depth_and_first_exclude_each_other():
    with pytest.raises(ValueError, match="not both"):
        read_psf(SPEC + ",depth=4,first=2", spacing=VOXEL)
