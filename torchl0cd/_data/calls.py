"""Calling a user's model on the inputs of a batch."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn


class Arguments(tuple):
    """Several inputs that stood side by side in a batch. They go to a model as separate arguments."""


def is_texts(inputs: Any) -> bool:
    return isinstance(inputs, list | tuple) and len(inputs) > 0 and all(isinstance(x, str) for x in inputs)


def signature_of(model: Callable[..., Any]) -> inspect.Signature:
    """The signature of `forward`, seen through `torch.compile` and data-parallel wrappers."""
    model = getattr(model, "_orig_mod", model)
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return signature_of(model.module)
    try:
        return inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except (TypeError, ValueError):  # built-in functions and scripts may have none
        return inspect.signature(lambda *args, **kwargs: None)


def is_sentence_transformer(model: object) -> bool:
    package = sys.modules.get("sentence_transformers")
    return package is not None and isinstance(model, package.SentenceTransformer)


def _ways_to_call(model: Callable[..., Any], inputs: Any) -> list[functools.partial[Any]]:
    """The calls that the signature allows, the likeliest first."""
    signature = signature_of(model)
    way = functools.partial
    ways = [way(model, inputs)]
    if isinstance(inputs, Mapping):
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        named = {key: value for key, value in inputs.items() if key in signature.parameters}
        if keywords := inputs if takes_any else named:
            by_name = way(model, **{str(key): value for key, value in keywords.items()})
            ways.insert(0 if len(named) > 1 else 1, by_name)
        if len(inputs) == 1:
            (only,) = inputs.values()
            ways.insert(0 if is_texts(only) else len(ways), way(model, only))
    elif isinstance(inputs, Arguments):
        ways = [way(model, *inputs), way(model, tuple(inputs))]
    elif not is_texts(inputs):
        ways.append(way(model, *inputs))

    def binds(call: functools.partial[Any]) -> bool:
        try:
            signature.bind(*call.args, **call.keywords)
        except TypeError:
            return False
        return True

    if allowed := list(filter(binds, ways)):
        return allowed
    found = f"the keys {list(inputs)}" if isinstance(inputs, Mapping) else f"{len(inputs)} items"
    raise TypeError(
        f"the model takes ({', '.join(signature.parameters)}) but the input has {found}; "
        "make them match, or wrap the model in a function of one batch"
    )


def call_model(model: Any, inputs: Any) -> Any:
    """`model`'s output for `inputs`, which are passed whole, by name or by position, as its signature asks.

    A signature such as `forward(x, mask=None)` allows both a tuple as `x` and its items as `x` and `mask`.
    Then the tuple goes in whole, and is taken apart only if the model mistakes it for a tensor.
    """
    if is_sentence_transformer(model):
        texts = next(iter(inputs.values())) if isinstance(inputs, Mapping) and len(inputs) == 1 else inputs
        if is_texts(texts):
            return model.encode(list(texts), convert_to_tensor=True, show_progress_bar=False)
    if not isinstance(inputs, Mapping | tuple | list):
        return model(inputs)
    errors = []
    for call in _ways_to_call(model, inputs):
        try:
            return call()
        except (TypeError, AttributeError, KeyError) as error:
            errors.append(error)
    raise errors[0] from (errors[-1] if len(errors) > 1 else errors[0].__cause__)
