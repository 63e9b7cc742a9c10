"""What only `torch.compile` imports, as importing the compiler takes a second."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def constant_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, which the compiler runs once and does not trace."""
    return function(*arguments)


@torch.compiler.nested_compile_region
def compiled_once(function: Callable[[Any], Any], argument: Any) -> Any:
    """Return `function(argument)`. Calls that trace alike share their compiled code."""
    return function(argument)
