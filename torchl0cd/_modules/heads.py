"""`L0LogisticHead` and `L0LinearHead`."""

from __future__ import annotations

import os
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils import prune

from .._data.checks import as_tensor, one_of, require_index, whole_number
from .._data.intake import is_sparse
from .._data.ranks import Ranks
from .._linear.fit import fit_linear
from .._linear.options import check_sparsity, checked_options
from .._losses import CLASSIFICATION, REGRESSION
from .._runtime import device_of
from .compact import CompactHead, compacted
from .encoding import Encoder, as_rows, batches_of, encode
from .masked import FORMAT_VERSION, MaskedLayer, overflow

Head = TypeVar("Head", bound="L0Head")


def linear_from(weight: Tensor, bias: Tensor) -> nn.Linear:
    """An `nn.Linear` with copies of these values. Making it draws no random numbers."""
    linear = nn.Linear(1, 1, device="meta")
    linear.out_features, linear.in_features = weight.shape
    linear.weight, linear.bias = (nn.Parameter(part.detach().clone()) for part in (weight, bias))
    return linear


class L0Head(MaskedLayer):
    """Until `fit`, a head is a dense layer that starts and trains as `nn.Linear` does."""

    _LOSSES: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        k: int | None = None,
        lam: float | None = None,
        loss: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        sizes = whole_number("in_features", in_features, 1), whole_number("out_features", out_features, 1)
        if k is not None or lam is not None:  # a head that is only loaded needs neither
            k, lam = check_sparsity(k, lam)
        loss = None if loss is None else one_of("loss", loss, self._LOSSES)
        checked_options(type(self).__name__, {"loss": self._LOSSES[0], **options})
        dense = nn.Linear(*sizes, device=device, dtype=dtype)
        super().__init__(
            sizes[0], dense.weight.data, dense.bias.data, torch.ones_like(dense.weight, dtype=torch.bool)
        )
        self.k, self.lam, self.loss, self.options = k, lam, loss, options
        self.objective: Tensor | None = None
        self.converged: Tensor | None = None

    def _affine(self, x: Tensor, weight: Tensor) -> Tensor:
        return F.linear(x, weight, self.bias)

    def _shape_problem(self, state: dict[str, Tensor]) -> str | None:
        found, wanted = tuple(state["weight"].shape), tuple(self.weight.shape)
        return (
            None if found == wanted else f"size mismatch: its weight is {found} and this head's is {wanted}"
        )

    def _targets(self, y: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """`y` and the options that say how to read it."""
        if y.shape[1:] != (self.out_features,) and (y.ndim, self.out_features) != (1, 1):
            raise ValueError(
                f"y has shape {tuple(y.shape)}; pass {self.out_features} values per row, one per output"
            )
        return y, {"loss": self.loss or self._LOSSES[0]}

    def _data(self, X: Any, y: Any, encoder: Encoder | None, spill_dir: Any) -> tuple[Any, Tensor | None]:
        device = self.weight.device
        if y is None or encoder is not None:
            loader = X if y is None else batches_of(X, y)
            return encode(loader, encoder, self.in_features, device, spill_dir, self.options.get("progress"))
        rows = X if is_sparse(X) else as_tensor("X", X, device if isinstance(X, Tensor) else None)
        y = as_tensor("y", y, device_of(rows)) if isinstance(X, Tensor) else as_tensor("y", y).cpu()
        rows, y = as_rows(rows, y, self.in_features, "X")
        return X if getattr(X, "ndim", 0) == 2 else rows, y  # X itself, so that a memory map is seen as one

    def fit(
        self: Head,
        X: Any,
        y: Any = None,
        *,
        encoder: Encoder | None = None,
        sample_weight: Any = None,
        warm_start: bool = False,
        spill_dir: str | os.PathLike[str] | None = None,
        process_group: Any = None,
    ) -> Head:
        """Choose the support and fit the weights, in place, so that optimisers keep their hold on them.

        If anything fails, the head is unchanged.

        Args:
            X: embeddings (..., in_features), or without `y` a loader of (input, label) batches.
            encoder: maps inputs to embeddings. It runs once, in eval mode, and gets its modes back.
            sample_weight: as for `fit_linear`, in the order of the rows.
            warm_start: start the search from the present weights.
            spill_dir: keep the encoder's output in a temporary file there, and fit from it on the CPU.
            process_group: as for `fit_linear`.
        """
        ranks = Ranks(process_group)
        with ranks.together():
            check_sparsity(self.k, self.lam)
            X, y = self._data(X, y, encoder, spill_dir)
        shapes = [shape for shape in ranks.collect(None if y is None else y.shape[1:]) if shape is not None]
        with ranks.together():
            if not shapes:
                raise ValueError("the loader gave no rows; pass one that is not empty or used up")
            y, reading = self._targets(X.new_zeros((0, *shapes[0])) if y is None else y)
            if sample_weight is not None:
                sample_weight = as_tensor("sample_weight", sample_weight)
                sample_weight = sample_weight.flatten() if sample_weight.numel() == len(y) else sample_weight
                if sample_weight.ndim > 1 and (y.ndim == 1 or sample_weight.shape != y.shape):
                    raise ValueError(
                        f"sample_weight has shape {tuple(sample_weight.shape)}; pass one per row"
                    )
                sample_weight = sample_weight.to(device_of(X))
        init = self.weight.detach().to(device_of(X)) if warm_start and not self.support.all() else None
        fit = fit_linear(
            X, y, k=self.k, lam=self.lam, sample_weight=sample_weight, init=init, process_group=process_group,
            **{**self.options, **reading},
        )  # fmt: skip
        if problem := overflow(self.weight.dtype, fit.weight, fit.bias):
            raise ValueError(problem)
        self._assign(fit.weight, fit.bias, fit.support)
        self.objective, self.converged = fit.objective, fit.converged
        return self

    def _assign(self, weight: Tensor, bias: Tensor, support: Tensor) -> None:
        pairs = [
            (mine, new.to(mine))
            for mine, new in ((self.weight, weight), (self.bias, bias), (self.support, support))
        ]
        with torch.inference_mode(self.weight.is_inference()), torch.no_grad():
            for mine, new in pairs:
                mine.copy_(new)
                mine.grad = None

    def compact(self) -> CompactHead:
        """A copy that stores and reads only the features in use. It gives the same outputs."""
        return compacted(self)

    def to_linear(self, *, masked: bool = False) -> nn.Linear:
        """A plain `nn.Linear` copy. If `masked`, `torch.nn.utils.prune` holds it to the support."""
        linear = linear_from(self.weight, self.bias).train(self.training)
        return prune.custom_from_mask(linear, "weight", self.support) if masked else linear

    @classmethod
    def from_linear(cls: type[Head], linear: nn.Linear, **options: Any) -> Head:
        """A head with the layer's values, supported on its non-zeros. `options` are the constructor's."""
        if not isinstance(linear, nn.Linear):
            raise TypeError(
                f"linear must be an nn.Linear, got {type(linear).__name__}; pass the layer itself"
            )
        weight = linear.weight.detach()
        head = blank_head(cls, weight, **options)
        head._assign(
            weight, weight.new_zeros(len(weight)) if linear.bias is None else linear.bias, weight != 0
        )
        return head.train(linear.training)

    def extra_repr(self) -> str:
        settings = {"k": self.k, "lam": self.lam, "loss": self.loss, **self.options}
        shown = [
            f"{name}={value!r}" for name, value in settings.items() if isinstance(value, str | int | float)
        ]
        return ", ".join([super().extra_repr(), *shown])


def blank_head(kind: type[Head], like: Tensor, **options: Any) -> Head:
    """A head of zeros for weights like `like`. Making it draws no random numbers."""
    head = kind(like.shape[1], len(like), device="meta", dtype=like.dtype, **options)
    zeros = {name: torch.zeros_like(value, device=like.device) for name, value in head.state_dict().items()}
    head.load_state_dict({**zeros, "format_version": zeros["format_version"] + FORMAT_VERSION}, assign=True)
    return head


class L0LogisticHead(L0Head):
    """A linear classifier that reads few features. Its outputs are logits.

    One output is a binary logit. With several, a 1-D y of class indices is softmax and a 2-D 0/1 y is
    multi-label.

    Args:
        k: the number of features, counted as `budget` says. `fit` needs this or `lam`.
        lam: the price of a feature.
        loss: "logistic" or "squared_hinge" fit each class against the rest instead of softmax.
        **options: those of `fit_linear`, such as `budget`, `l2`, `effort` and `class_weight`.

    Attributes:
        weight, bias: parameters, as in `nn.Linear`. Training changes only the weights in the support.
        support: a bool buffer shaped like `weight`.
        objective, converged: those of the last `fit`, as in `LinearFit`. They are not saved.
    """

    _LOSSES = CLASSIFICATION

    def _targets(self, y: Tensor) -> tuple[Tensor, dict[str, Any]]:
        classes = self.out_features
        if self.loss != "multinomial" and (classes == 1 or y.shape[1:] not in ((), (1,))):
            return super()._targets(y)
        y = y[:, 0] if y.shape[1:] == (1,) else y
        if self.loss in (None, "multinomial"):
            return y, {"loss": "multinomial", "n_classes": classes}
        require_index("y", y, classes, f"there are {classes} classes, so recode it or declare more")
        return y[:, None] == torch.arange(classes, device=y.device), {"loss": self.loss}


class L0LinearHead(L0Head):
    """A linear regression that reads few features: `L0LogisticHead` for real targets.

    `loss` is "squared" (the default), "huber" or "poisson", whose outputs are log rates.
    """

    _LOSSES = REGRESSION
