"""`torch_sums.standardise`, compiled for the CPU. In torch it is forty operations, a tenth of a small fit."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .cpu import arrays, empty, kernel
from .torch_sums import constant_below


@kernel
def _standardise(
    sums: Array, totals: Array, shift: Array, centred: bool, limits: tuple, scales: Array, usable: Array
) -> bool:
    """`sums` become the means, variances and extents, and `scales` the centres and gains."""
    (sets, p), each, real = shift.shape, len(totals) // len(shift), scales.dtype.type
    eps, share, least = limits
    middle, square, varies, check = np.empty(p), np.empty(p), np.empty(p, np.bool_), 0.0
    for s in range(sets):
        base, center, gain = shift[s], scales[0, s], scales[1, s]
        middle[:], square[:], varies[:] = 0.0, 0.0, False
        for row in range(s * each, (s + 1) * each):
            mean, variance, own, scale = sums[0, row], sums[1, row], usable[row], 1 / totals[row]
            for j in range(p):
                offset, second = mean[j] * scale, variance[j] * scale
                mean[j], spread = offset + base[j], second - offset * offset
                own[j] = spread > (eps * mean[j]) * (eps * mean[j]) + share * second + least
                variance[j] = spread if own[j] else 0.0
                middle[j] += mean[j]
                varies[j] |= own[j]
                check += second
        for j in range(p):
            center[j] = real(middle[j] / each if centred else 0.0)
        for row in range(s * each, (s + 1) * each):
            mean, variance = sums[0, row], sums[1, row]
            for j in range(p):
                mean[j] -= center[j]
                square[j] += variance[j] + mean[j] * mean[j]
        for j in range(p):
            gain[j] = real(np.sqrt(each / square[j]) if varies[j] else 0.0)
        for row in range(s * each, (s + 1) * each):
            mean, variance, extent = sums[0, row], sums[1, row], sums[2, row]
            for j in range(p):
                mean[j], variance[j] = mean[j] * gain[j], variance[j] * gain[j] * gain[j]
                extent[j] = (extent[j] + abs(base[j] - center[j])) * gain[j]
    return check < np.inf


def standardise(
    sums: Tensor, totals: Tensor, shift: Tensor, centred: bool, dtype: torch.dtype
) -> list[Tensor] | None:
    own, *rest = arrays(sums, totals, shift)
    scales, usable = empty((2, *shift.shape), dtype).numpy(), np.empty(own.shape[1:], np.bool_)
    if not _standardise(own, *rest, centred, constant_below(dtype, sums.dtype), scales, usable):
        return None
    return [torch.from_numpy(part) for part in (*scales, *own, usable)]
