"""True gradients through other people's operators, which may leave torch for NumPy or C."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import is_readable
from .._tensors import is_differentiated, is_eager, is_plain, private_graph
from .bands import Bands, Signal, arrays_of, bandwise, with_arrays
from .by_adjoint import ByAdjoint
from .probes import PROBES, is_transposed, random_signals

Map = Callable[[Signal], Signal]

# The attributes in which an operator remembers whether autograd follows each of its maps.
_VERDICTS = {"forward": "_autograd_follows_forward", "adjoint": "_autograd_follows_adjoint"}


def with_true_gradient(method: Callable[..., Signal], name: str) -> Callable[..., Signal]:
    """Let an operator's `forward` or `adjoint` pass gradients, even if autograd cannot follow it.

    The derivative of each is the other. Autograd is still preferred, as only it has the mixed
    second derivatives in the signal and the operator's parameters.
    """
    verdict = _VERDICTS[name]

    @functools.wraps(method)
    def guarded(operator: Any, *arguments: Any, **options: Any) -> Signal:
        signal = arguments[0] if len(arguments) == 1 and not options else None
        # What a subclass calls through `super()` is only a part of its map.
        is_whole = getattr(type(operator), name) is guarded
        if not (is_whole and isinstance(signal, Tensor | Bands)):
            return method(operator, *arguments, **options)
        apply, first = functools.partial(method, operator), arrays_of(signal)[0]
        # A solver calls both maps while it prepares, so no iteration waits for this test.
        if getattr(operator, verdict, None) is None and _can_test(first):
            apply(bandwise(torch.zeros_like, signal))  # A bad signal must not spoil the verdict.
            setattr(operator, verdict, _autograd_follows(apply, signal))
        is_opaque = any(getattr(operator, each, None) is False for each in _VERDICTS.values())
        # Untested, it gets the way that is always right, unless a tracer must see it.
        if not is_opaque and (getattr(operator, verdict, False) or not is_plain(first)):
            value = apply(signal)
            if _is_differentiated(value) or not _is_differentiated(signal):
                return value
        value = apply(_detached(signal))
        if is_opaque:
            value = bandwise(_refusing_gradients, value)
        if not _is_differentiated(signal):
            return value
        maps = (operator, operator.adjoint) if name == "forward" else (operator.adjoint, operator)
        return bandwise(torch.add, value, _zero_with_gradient(*maps, signal, value))

    return guarded


def _can_test(array: Tensor) -> bool:
    return torch.is_grad_enabled() and is_eager() and is_plain(array) and is_readable(array)


def _is_differentiated(signal: Signal) -> bool:
    return any(is_differentiated(array) for array in arrays_of(signal))


def _detached(signal: Signal) -> Signal:
    return bandwise(Tensor.detach, signal)


def _refusing_gradients(value: Tensor) -> Tensor:
    """Raise if a gradient is to go on into the operator's own tensors: it would be incomplete."""

    def refuse(_: Tensor) -> None:
        raise ValueError(
            "autograd cannot follow this operator, so it has no true gradient in the tensors that"
            " it holds; detach them, or give them an operator of their own and compose with @"
        )

    if value.requires_grad:
        value = value.clone()
        value.register_hook(refuse)
    return value


def _autograd_follows(apply: Map, like: Signal) -> bool:
    """Say whether the gradient of ⟨Lx, y⟩ accounts for all of L."""
    random = random_signals()
    for _ in range(PROBES):
        try:
            with private_graph():
                x = bandwise(Tensor.requires_grad_, random(like))
                mapped = apply(x)
                y = random(mapped)
                back = torch.autograd.grad(arrays_of(mapped), arrays_of(x), arrays_of(y))
        except Exception:  # It has just run without a graph, so the graph is the cause.
            return False
        if not is_transposed(_detached(x), _detached(mapped), y, with_arrays(x, list(back))).all():
            return False
    return True


def _zero_with_gradient(apply: Map, adjoint: Map, signal: Signal, value: Signal) -> Signal:
    """Return zeros like `value`, whose derivative in `signal` is `apply`."""
    # The graph keeps these functions, so they must not hold the arrays.
    inputs, outputs = (bandwise(lambda a: a.new_empty(0), each) for each in (signal, value))
    forms = [(array.shape, array.dtype, array.device) for array in arrays_of(value)]

    def zeros(*_: Tensor) -> tuple[Tensor, ...]:
        return tuple(torch.zeros(shape, dtype=dtype, device=at) for shape, dtype, at in forms)

    def on_arrays(function: Map, like: Signal) -> Callable[..., tuple[Tensor, ...]]:
        # Autograd's own arrays may be strided or conjugate views, which C code would misread.
        return lambda *arrays: arrays_of(
            function(with_arrays(like, [a.resolve_conj().contiguous() for a in arrays]))
        )

    maps = on_arrays(apply, inputs), on_arrays(adjoint, outputs)
    return with_arrays(value, list(ByAdjoint.apply(*maps, zeros, *arrays_of(signal))))
