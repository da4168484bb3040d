"""The trained networks that the pruning benchmark shrinks, each with calibration batches and a test set."""

from __future__ import annotations

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn import functional as F

from .datasets import MINILM, banking


class Task(NamedTuple):
    """`accuracy` scores a network on the test set, in percent."""

    name: str
    network: nn.Module
    batches: list[Any]
    accuracy: Callable[[nn.Module], float]


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.new_channels = outputs - inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride=outputs // inputs, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        branch = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        if self.new_channels:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.new_channels // 2, self.new_channels // 2))
        return (branch + x).relu_()


class ResNet20(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1 = nn.Sequential(Block(16, 16), Block(16, 16), Block(16, 16))
        self.layer2 = nn.Sequential(Block(16, 32), Block(32, 32), Block(32, 32))
        self.layer3 = nn.Sequential(Block(32, 64), Block(64, 64), Block(64, 64))
        self.linear = nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = self.bn1(self.conv1(x)).relu_()
        return self.linear(self.layer3(self.layer2(self.layer1(x))).mean((2, 3)))


def _normalised(pixels: np.ndarray, device: str) -> Tensor:
    mean = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
    spread = torch.tensor([0.229, 0.224, 0.225])[:, None, None]
    return ((torch.from_numpy(pixels) / 255 - mean) / spread).to(device)


def resnet20(folder: Path, device: str) -> Task:
    """Calibrated on 500 training images, and scored on 2,000 test images."""
    network = ResNet20()
    state = np.load(folder / "resnet20_cifar10.npz")
    network.load_state_dict({name: torch.from_numpy(values) for name, values in state.items()})
    data = np.load(folder / "cifar10_sample.npz")
    images = _normalised(data["X_test"], device)
    classes = data["y_test"]

    @torch.no_grad()
    def accuracy(model: nn.Module) -> float:
        logits = torch.cat([model(batch) for batch in images.split(50)])
        return float(100 * np.mean(logits.argmax(1).cpu().numpy() == classes))

    batches = list(_normalised(data["X_train"][:500], device).split(50))
    return Task("ResNet-20", network.to(device).eval(), batches, accuracy)


def _texts(file: Path) -> list[str]:
    with file.open(newline="", encoding="utf-8") as lines:
        return [row["text"] for row in csv.DictReader(lines)]


def minilm(folder: Path, device: str) -> Task:
    """Calibrated on a tenth of the training texts, and scored on half the test texts by a dense head."""
    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError as error:
        raise FileNotFoundError(f"no package {error.name}") from error

    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def batches_by_length(texts: list[str]) -> tuple[list[Any], np.ndarray]:
        order = np.argsort([len(tokens) for tokens in tokenizer(texts)["input_ids"]], kind="stable")
        parts = [[texts[row] for row in order[start : start + 64]] for start in range(0, len(texts), 64)]
        return [tokenizer(part, padding=True, return_tensors="pt").to(device) for part in parts], order

    (embeddings, classes), (_, test_classes) = banking(folder)
    head = LogisticRegression(C=100, max_iter=1000).fit(embeddings, classes)
    test_batches, order = batches_by_length(_texts(folder / "banking77_test.csv")[::2])

    @torch.no_grad()
    def accuracy(model: nn.Module) -> float:
        sums = [(model(**batch)[0] * batch["attention_mask"][..., None]).sum(1) for batch in test_batches]
        predicted = head.predict(F.normalize(torch.cat(sums)).cpu().numpy())
        return float(100 * np.mean(predicted == test_classes[::2][order]))

    batches, _ = batches_by_length(_texts(folder / "banking77_train.csv")[::10])
    return Task("MiniLM", AutoModel.from_pretrained(MINILM).to(device).eval(), batches, accuracy)
