"""Write banking77_neurons.npy: the token mean of each `intermediate` output of all-MiniLM-L6-v2.

Usage: python -m benchmarks.neurons DATA_FOLDER MODEL_FOLDER. It needs the `transformers` package.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

from .datasets import banking_texts


def main(folder: Path, model_folder: str) -> None:
    tokenizer, model = (
        AutoTokenizer.from_pretrained(model_folder),
        AutoModel.from_pretrained(model_folder).eval(),
    )
    texts, outputs, rows = banking_texts(folder), [], []
    for layer in model.encoder.layer:
        layer.intermediate.register_forward_hook(lambda _, __, output: outputs.append(output))
    for start in range(0, len(texts), 64):
        batch = tokenizer(texts[start : start + 64], padding=True, truncation=True, return_tensors="pt")
        outputs.clear()
        with torch.no_grad():
            model(**batch)
        mask = batch["attention_mask"][..., None]
        rows.append(torch.cat([(output * mask).sum(1) / mask.sum(1) for output in outputs], 1))
    np.save(folder / "banking77_neurons.npy", torch.cat(rows).numpy())


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
