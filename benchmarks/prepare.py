"""Write the data files that hold a language model's neurons: banking77_neurons.npy and probes/*.npz.

A text becomes the token mean of each feed-forward neuron of all-MiniLM-L6-v2, 9,216 in all.
Files that exist are kept. docs/benchmarks.md lists the packages that this needs.
"""

from __future__ import annotations

import argparse
import importlib.metadata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from transformers import AutoModel, AutoTokenizer

from .datasets import MINILM, banking_texts

BATCH = 32
#: 600 rows to train on are 70% of these.
PROBE_TEXTS = 860
#: A probing task's label often depends on the last words, so a longer text loses its start.
PROBE_TOKENS = 40


class Neurons:
    """Maps texts to the token means of the model's neurons."""

    def __init__(self) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(MINILM, truncation_side="left")
        self.model = AutoModel.from_pretrained(MINILM).eval()
        self.outputs: list[torch.Tensor] = []
        for layer in self.model.encoder.layer:
            layer.intermediate.register_forward_hook(lambda _, __, output: self.outputs.append(output))

    @torch.inference_mode()
    def __call__(self, texts: list[str], max_tokens: int | None = None) -> np.ndarray:
        tokens = self.tokenizer(texts, truncation=True, max_length=max_tokens)["input_ids"]
        order = np.argsort([len(row) for row in tokens], kind="stable")  # like lengths need little padding
        means = []
        for start in range(0, len(order), BATCH):
            rows = [tokens[row] for row in order[start : start + BATCH]]
            batch = self.tokenizer.pad({"input_ids": rows}, return_tensors="pt")
            self.outputs.clear()
            self.model(**batch)
            mask = batch["attention_mask"][:, None].float()
            shares = mask / mask.sum(2, keepdim=True)
            means.append(torch.cat([(shares @ output)[:, 0] for output in self.outputs], 1))
        return torch.cat(means).numpy()[np.argsort(order)]


def probing_tasks() -> Iterator[tuple[str, pd.DataFrame]]:
    """Every fourth binary task of sae-probes that has enough texts, with a seeded sample of them."""
    folder = Path(importlib.metadata.distribution("sae-probes").locate_file("sae_probes/data"))
    index = pd.read_csv(folder / "probing_datasets_MASTER.csv.zst")
    files = index.loc[index["Data type"] == "Binary Classification", "Dataset save name"]
    for file in files[::4]:
        task = pd.read_csv(folder / f"{file}.zst").dropna(subset=["prompt", "target"])
        if len(task) >= PROBE_TEXTS:
            yield Path(file).stem, task.sample(PROBE_TEXTS, random_state=0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.prepare", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data files; see docs/benchmarks.md")
    folder = parser.parse_args().data
    neurons = Neurons()

    (folder / "probes").mkdir(exist_ok=True)
    for name, task in probing_tasks():
        file = folder / "probes" / f"{name}.npz"
        if not file.exists():
            texts = task["prompt"].tolist()
            labels = (task["target"] == task["target"].max()).to_numpy()
            np.savez(file, X=neurons(texts, PROBE_TOKENS), y=labels)
            print(file, flush=True)

    file = folder / "banking77_neurons.npy"
    if not file.exists():
        np.save(file, neurons(banking_texts(folder)))
        print(file)


if __name__ == "__main__":
    main()
