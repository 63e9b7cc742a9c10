"""`Restorer` is `restore` as a module."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import unrolled_prox as up
from tests.restoration.pictures import (
    blurred,
    colour_photograph,
    counted,
    gaussian,
    noisy,
    photograph,
    stars,
)
from tests.traffic import traffic

FIXTURE = Path(__file__).parents[1] / "fixtures" / "restorer-v1.safetensors"
PSF = gaussian(0.9, 0.9)
PICTURE = torch.from_numpy(noisy(blurred(photograph(32, 32), PSF), 4, seed=91))
SKY = torch.from_numpy(counted(blurred(stars(48, seed=92)[0], PSF) + 80, seed=92))
RGBA = torch.from_numpy(noisy(np.dstack([colour_photograph(32), photograph(32, 32)]), 4, seed=93))
METHODS = {
    "fitted": (PICTURE, {"iterations": 2}),
    "learned": (PICTURE, {"method": "learned"}),
    "calibrated": (SKY, {"iterations": 2}),
}
CASES = {
    **METHODS,
    "richardson-lucy": (SKY, {"method": "richardson-lucy", "iterations": 3}),
    "tiles": (SKY, {"tile": 24, "iterations": 2}),
    "colour": (RGBA[..., :3], {"channel_axis": -1, "encoding": "srgb", "white": 255}),
    "alpha": (RGBA.movedim(-1, 0), {"channel_axis": 0, "iterations": 2}),
    "upscale": (PICTURE, {"upscale": 2, "iterations": 2}),
    "maps": (SKY, {"variance": SKY, "mask": SKY != 80, "resolution": 2, "iterations": 2}),
}


def assert_near(actual, expected, share=1e-3):
    torch.testing.assert_close(actual, expected, rtol=0, atol=share * float(expected.abs().max()))


def batch_of(image, count):
    return torch.stack([image.roll(3 * index, -1) for index in range(count)])


def planned(name, **more):
    example, options = METHODS[name]
    return up.Restorer(example[None], PSF, **options | more), batch_of(example, 3)


@pytest.mark.parametrize("name", CASES)
def test_it_equals_restore(name):
    observed, options = CASES[name]
    x = up.Restorer(observed.numpy(), PSF, **options)(observed)
    assert_near(x, up.restore(observed, PSF, **options))


def test_alpha_passes_through():
    x = up.Restorer(RGBA[None], PSF, channel_axis=-1, iterations=1)(batch_of(RGBA, 2))
    assert torch.equal(x[..., 3], batch_of(RGBA, 2)[..., 3])


@pytest.mark.parametrize("name", METHODS)
def test_the_items_of_any_batch_are_independent(name):
    restorer, batch = planned(name)
    assert_near(restorer(batch), torch.cat([restorer(item[None]) for item in batch]), 1e-4)


def test_defects_that_the_example_lacked_are_left_out():
    restorer, observed = up.Restorer(SKY, PSF), SKY.clone()
    observed[24, 3], observed[2, 24] = 4e4, torch.nan
    assert_near(restorer(observed), restorer(SKY), 0.01)


@pytest.mark.parametrize("name", METHODS)
def test_it_holds_no_float64_and_follows_to(name):
    restorer, batch = planned(name)
    assert torch.float64 not in {t.dtype for t in (*restorer.parameters(), *restorer.buffers())}
    single, double = restorer(batch), restorer.to(torch.float64)(batch.double())
    assert_near(double, single.double())
    assert restorer.to("meta", torch.float32)(batch.to("meta")).is_meta
    assert_near(planned(name)[0](batch), single, 0)  # Shared modules did not move with it.


def test_its_state_can_be_saved_and_loaded():
    def make(psf):
        noise = up.Gaussian(nn.Parameter(torch.tensor(4.0)))
        return up.Restorer(PICTURE, nn.Parameter(torch.tensor(psf).float()), noise=noise)

    saved, fresh, file = make(PSF), make(PSF**1.1), io.BytesIO()
    torch.save(saved.state_dict(), file)
    assert not torch.equal(fresh(PICTURE), saved(PICTURE))
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(fresh(PICTURE), saved(PICTURE))


@pytest.mark.parametrize("name", ["fitted", "calibrated"])
def test_gradients_match_finite_differences(name):
    example, options = METHODS[name]
    observed = example.double().requires_grad_()
    psf, sigma = nn.Parameter(torch.tensor(PSF)), nn.Parameter(torch.tensor(9.0).double())
    restorer = up.Restorer(observed, psf, noise=up.Gaussian(sigma), **options)
    assert {id(p) for p in restorer.parameters() if p.requires_grad} == {id(psf), id(sigma)}
    restorer(observed).square().mean().backward()
    for tensor in (observed, psf, sigma):
        step = 1e-7 * tensor.detach() * torch.tensor(noisy(np.zeros(tensor.shape), 1, seed=94))
        with torch.no_grad():
            losses = []
            for sign in (1, -2, 1):
                tensor += sign * step
                losses.append(float(restorer(observed).square().mean()))
        change = (losses[0] - losses[1]) / 2
        assert float((tensor.grad * step).sum()) == pytest.approx(change, rel=0.01)


@pytest.mark.parametrize("name", CASES)
def test_a_planned_call_makes_no_read_and_no_upload(name):
    observed, options = CASES[name]
    restorer = up.Restorer(observed, PSF, **options)
    restorer(observed)
    with traffic() as counts:
        restorer(observed)
    assert counts.reads == counts.uploads == []


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("name", ["fitted", "calibrated"])
def test_restore_reads_at_most_ten_times(name, count):
    example, options = METHODS[name]
    batch = batch_of(example, count)
    with traffic() as counts:
        up.restore(batch, PSF, **options)
    assert 0 < len(counts.reads) <= 10


def test_it_exports_with_a_free_batch():
    restorer, batch = planned("calibrated", iterations=1)
    free = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(restorer, (batch[:2],), dynamic_shapes=free)
    assert_near(program.module()(batch), restorer(batch), 1e-4)


@pytest.mark.parametrize("name", ["fitted", "calibrated"])
def test_it_compiles_to_one_graph(name):
    restorer, batch = planned(name, iterations=1)
    batch.requires_grad_(name == "fitted")
    compiled = torch.compile(restorer, fullgraph=True, backend="eager", dynamic=False)
    assert_near(compiled(batch), restorer(batch), 1e-4)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="iterations share code from torch 2.14")
def test_the_iterations_are_compiled_once():
    restorer, batch = planned("fitted", iterations=3)
    graphs = []

    def backend(graph, _):
        graphs.extend(graph.children())
        return graph

    compiled = torch.compile(restorer, fullgraph=True, backend=backend, dynamic=False)
    assert_near(compiled(batch), restorer(batch), 1e-4)
    assert len(graphs) == 1


@pytest.mark.parametrize("name", METHODS)
def test_fake_cuda_tensors_run(name):
    restorer, batch = planned(name)
    with FakeTensorMode():
        held = dict([*restorer.named_parameters(), *restorer.named_buffers()])
        fakes = {k: torch.empty(t.shape, dtype=t.dtype, device="cuda") for k, t in held.items()}
        x = torch.func.functional_call(restorer, fakes, torch.empty(batch.shape, device="cuda"))
    assert (x.device.type, x.shape) == ("cuda", batch.shape)


@pytest.mark.parametrize("options", [{}, {"memory": 1.5e7}], ids=["whole", "tiles"])
def test_it_takes_other_sizes_with_the_same_decisions(options):
    given = {"noise": up.Gaussian(4), "method": "fitted", "iterations": 2, **options}
    larger = torch.from_numpy(noisy(blurred(photograph(150, 170), PSF), 4))
    restorer = up.Restorer(PICTURE, PSF, **given)
    assert (len(list(restorer.request.resized((150, 170)).tiling)) > 1) == bool(options)
    assert_near(restorer(larger), up.restore(larger, PSF, **given), 0.03 if options else 1e-3)
    with pytest.raises(ValueError, match="without a mask or a variance the size"):
        up.Restorer(PICTURE, PSF, mask=PICTURE > 9, **given)(larger)


@pytest.mark.parametrize("name", ["colour", "calibrated", "learned"])
def test_its_state_dict_holds_its_decisions(name, tmp_path):
    observed, options = CASES[name]
    saved = up.Restorer(observed, PSF, **options)
    other = up.Restorer(
        3 * observed + 30 * torch.rand_like(observed), PSF, **options | {"method": "fitted"}
    )
    save_file(saved.state_dict(), tmp_path / "restorer")
    other.load_state_dict(load_file(tmp_path / "restorer"))
    assert torch.equal(other(observed), saved(observed))


def test_state_dicts_of_each_format_load():
    restorer, state = planned("fitted")[0], load_file(FIXTURE)
    restorer.load_state_dict(
        {"psf": state["psf"], "rule.table": state["rule.table"]}
    )  # The releases'.
    restorer.load_state_dict(state)
    assert restorer.decisions[0].detector.planes[0].noise.law.sigma == 7 / 128


def test_a_release_s_state_dict_loads_though_it_chose_other_networks():
    noise, tuned = up.Gaussian(2.0), up.Model.shipped().requires_grad_(False)
    tuned.network.step.table += 0.3
    state = {f"shipped.{k}": v for k, v in tuned.state_dict().items() if "denoiser" not in k}
    deep, rule = (
        up.Restorer(PICTURE, PSF, noise=noise, method=m) for m in ("learned", "calibrated")
    )
    assert deep.deep is not None
    deep.load_state_dict(state | {"psf": deep.psf})
    given = up.Restorer(PICTURE, PSF, noise=noise, method=tuned)
    torch.testing.assert_close(deep(PICTURE), given(PICTURE), atol=0.5, rtol=0)
    rule.load_state_dict(state | {"psf": rule.psf})


@pytest.mark.parametrize("shape", [(32, 32), (2, 1, 32, 32)])
def test_other_axes_are_refused(shape):
    with pytest.raises(ValueError, match=r"planned for shape \(1, 32, 32\)"):
        planned("fitted")[0](torch.zeros(shape))


def test_options_for_one_call_or_one_item_are_refused():
    with pytest.raises(ValueError, match="callback"):
        up.Restorer(PICTURE, PSF, callback=print)
    with pytest.raises(ValueError, match="all of a batch alike"):
        up.Restorer(batch_of(PICTURE, 2), [PSF, PSF**2])
