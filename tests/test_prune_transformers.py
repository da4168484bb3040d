"""`prune_network` on tiny Hugging Face models with random weights."""

import pytest
import torch
from networks import relative_error
from torch.testing import assert_close
from truth import run_python

from torchl0cd import load_pruned, prune_network

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.host

SIZES = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}


def bert():
    # As wide as the pooler, whose width the config cannot tell from the stream's.
    config = transformers.BertConfig(**SIZES, intermediate_size=16, initializer_range=0.2)
    return transformers.BertForSequenceClassification(config)


def llama():
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES, intermediate_size=24))


def gpt2():
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**SIZES, bos_token_id=0, eos_token_id=0))


def tokens(padding=0):
    ids = torch.randint(1, 50, (40, 6), generator=torch.Generator().manual_seed(0))
    ids = torch.nn.functional.pad(ids, (0, padding))
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


@pytest.mark.parametrize(
    ("make", "field", "width"),
    [(bert, "intermediate_size", 8), (llama, "intermediate_size", 12), (gpt2, "n_inner", 32)],
)
def test_one_width_is_recorded_in_the_config_and_padding_is_left_out(make, field, width, tmp_path):
    model = make().eval()
    config = model.config.to_dict()
    batch = tokens()
    pruned = prune_network(model, [transformers.BatchEncoding(batch)], width=0.5)
    assert model.config.to_dict() == config
    assert getattr(pruned.config, field) == width
    assert len(pruned.pruning_report.layers) == 2
    assert not pruned.pruning_report.needs_load_pruned
    logits = pruned(**batch).logits
    assert relative_error(logits, model(**batch).logits) < 0.5

    pruned.save_pretrained(tmp_path)
    assert_close(type(model).from_pretrained(tmp_path)(**batch).logits, logits)
    loaded = load_pruned(make(), pruned.state_dict()).eval()
    assert_close(loaded(**batch).logits, logits)
    assert getattr(loaded.config, field) == width

    padded = prune_network(model, [{**tokens(padding=5), "labels": torch.zeros(40)}], width=0.5)
    assert_close(padded(**batch).logits, logits, atol=1e-4, rtol=0)
    assert torch.equal(prune_network(model, [batch], width=1)(**batch).logits, model(**batch).logits)


def test_attention_and_the_pooler_stay():
    skipped = prune_network(bert(), [tokens()], width=0.5).pruning_report.skipped
    assert "attention heads" in skipped["bert.encoder.layer.0.attention.self.value"]
    assert "residual stream" in skipped["bert.encoder.layer.0.output.dense"]
    assert "config" in skipped["bert.pooler.dense"]


@pytest.mark.parametrize(
    "size", [{"width": {"bert.encoder.layer.0.intermediate.dense": 5}}, {"parameters": 0.97}]
)
def test_several_widths_reload_through_load_pruned(size, capsys):
    pruned = prune_network(bert().eval(), [tokens(padding=2)], **size)
    assert "reload with load_pruned" in capsys.readouterr().out
    loaded = load_pruned(bert(), pruned.state_dict()).eval()
    assert_close(loaded(**tokens()).logits, pruned(**tokens()).logits)


def test_a_plain_model_does_not_import_the_models_of_transformers():
    program = """
import sys, torch, torchl0cd, transformers
model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
torchl0cd.prune_network(model, [torch.randn(50, 4)], width=0.5)
print("transformers.modeling_utils" in sys.modules)
"""
    assert run_python("-c", program).split()[-1] == "False"
