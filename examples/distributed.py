"""One head from rows that are spread over processes.

torchrun --nproc-per-node=2 --master-addr=127.0.0.1 --local-addr=127.0.0.1 examples/distributed.py
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits

from torchl0cd import L0LogisticHead

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
X, y = (torch.tensor(part[rank::ranks]) for part in load_digits(return_X_y=True))

head = L0LogisticHead(64, 10, k=8, budget="shared").fit(X.float(), y, process_group=dist.group.WORLD)
print(f"rank {rank} holds {len(X)} rows and chose the pixels {head.selected_features.tolist()}\n", end="")
dist.barrier()
dist.destroy_process_group()
