import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import FakeData

from unrolled_prox.io.files import write_image
from unrolled_prox.io.image import Image as Labelled
from unrolled_prox.training import datasets
from unrolled_prox.training.seeding import generator

RAMP = np.arange(48, dtype=np.uint8).reshape(6, 8)


def from_pairs(clean, observed):
    return datasets.scaled(*datasets.stored_pairs(clean, observed), colour=False)


def write(folder, images):
    for name, pixels in images.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / name)
    return folder


def test_a_folder_gives_grey_images_with_white_at_one(tmp_path):
    green = np.dstack([0 * RAMP, RAMP, 0 * RAMP])
    deep = RAMP.astype(np.uint16) * 80
    write(tmp_path, {"a.png": RAMP, "b/c.png": green, "d.tif": deep, ".hidden.png": RAMP})
    (tmp_path / "notes.txt").write_text("not an image")
    expected = torch.tensor(np.stack([RAMP / 255, 0.587 * RAMP / 255, RAMP / 47])).float()
    torch.testing.assert_close(torch.cat(list(datasets.from_folder(tmp_path))), expected)


def test_crops_take_every_place_and_orientation_and_keep_pairs_aligned(tmp_path):
    clean = write(tmp_path / "clean", {"a.png": RAMP})
    pairs = from_pairs(clean, write(tmp_path / "observed", {"a.tif": 2 * RAMP}))
    before = torch.get_rng_state()
    crops = torch.stack([datasets.random_crop(pairs, generator(i), 5) for i in range(500)])
    assert len(crops.unique(dim=0)) == 2 * 4 * 8
    torch.testing.assert_close(crops[:, 1], 2 * crops[:, 0])
    assert torch.equal(crops[7], datasets.random_crop(pairs, generator(7), 5))
    assert torch.equal(before, torch.get_rng_state())


def test_a_torchvision_dataset_splits_into_disjoint_parts():
    images = datasets.scaled(datasets.stored(FakeData(10, (3, 8, 9))), colour=False)
    training, validation = datasets.split(images, 0.2)
    assert (len(training), len(validation)) == (8, 2)
    assert len(torch.stack([*training, *validation]).unique(dim=0)) == 10
    assert validation[0].shape == (1, 8, 9)
    assert len(datasets.split(images, 3)[1]) == 3


def test_unusable_data_is_named(tmp_path):
    with pytest.raises(ValueError, match="no images"):
        datasets.from_folder(tmp_path)
    one = write(tmp_path / "one", {"a.png": RAMP})
    with pytest.raises(ValueError, match="'a'"):
        from_pairs(one, write(tmp_path / "other", {"b.png": RAMP}))
    with pytest.raises(ValueError, match="differ in size"):
        from_pairs(one, write(tmp_path / "small", {"a.png": RAMP[1:]}))[0]
    with pytest.raises(ValueError, match=r"a\.png is 6 x 8"):
        datasets.random_crop(datasets.from_folder(one), generator(0), 7)
    with pytest.raises(ValueError, match="each side"):
        datasets.split(datasets.from_folder(one), 0.1)


def test_a_stack_gives_planes_or_volumes(tmp_path):
    stack = np.arange(4 * 2 * 6 * 8, dtype=np.float32).reshape(4, 2, 6, 8)
    write_image(tmp_path / "a.tif", Labelled(stack, "ZCYX"))
    images, expected = datasets.from_folder(tmp_path), torch.tensor(stack / stack.max())
    planes = [datasets.random_crop(images, generator(i), (6, 8), augment=False) for i in range(60)]
    torch.testing.assert_close(torch.cat(planes).unique(dim=0), expected.flatten(0, 1))
    volumes = [
        datasets.random_crop(images, generator(i), (4, 6, 8), augment=False) for i in range(20)
    ]
    torch.testing.assert_close(torch.cat(volumes).unique(dim=0), expected.transpose(0, 1))
    torch.testing.assert_close(datasets.centre_crop(images[0], (2, 99))[0], expected[2, 1, 2:4])


def test_a_dataset_of_arrays_may_hold_volumes_in_any_layout():
    volume = np.random.default_rng(0).random((5, 6, 8), np.float32)
    given = [volume, torch.tensor(volume), volume.astype(">f4"), volume[::-1].copy()[::-1]]
    for image in datasets.scaled(datasets.stored(given), colour=False):
        np.testing.assert_allclose(image, volume[None] / volume.max(), atol=1e-6)
