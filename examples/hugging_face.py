"""A sparse head on a Hugging Face encoder, fitted straight from a tokenised loader.

The encoder is tiny and random, so nothing is downloaded. `AutoModel.from_pretrained` and a tokenizer's
batches go in the same way.
"""

import torch
from torch.utils.data import DataLoader
from transformers import BertConfig, BertModel, default_data_collator

from torchl0cd import L0LogisticHead

torch.manual_seed(0)
config = BertConfig(
    vocab_size=40, hidden_size=64, num_hidden_layers=1, num_attention_heads=2, intermediate_size=64
)
bert = BertModel(config)

# Padded texts of 8 to 16 tokens. Half of a text's tokens are the keyword of its topic.
topics = torch.randint(4, (400,))
tokens = torch.where(torch.rand(400, 16) < 0.5, 1 + topics[:, None], torch.randint(5, 40, (400, 16)))
masks = (torch.arange(16) < torch.randint(8, 17, (400, 1))).long()
rows = [
    {"input_ids": ids * mask, "attention_mask": mask, "label": topic}
    for ids, mask, topic in zip(tokens, masks, topics)
]
loader = DataLoader(rows[:300], batch_size=64, shuffle=True, collate_fn=default_data_collator)


def mean_pooled(batch: dict[str, torch.Tensor]) -> torch.Tensor:
    mask = batch["attention_mask"][..., None]
    return (bert(**batch).last_hidden_state * mask).sum(1) / mask.sum(1)


head = L0LogisticHead(config.hidden_size, 4, k=3).fit(loader, encoder=mean_pooled)

bert.eval()
test = default_data_collator(rows[300:])
labels = test.pop("labels")
accuracy = (head(mean_pooled(test)).argmax(1) == labels).float().mean()
print(f"{head.support.sum()} weights, test accuracy {accuracy:.0%}")
