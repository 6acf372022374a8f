"""A training run between two epochs, and its file. Random numbers follow from seed and epoch."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from cepfast.files import atomic, documents
from cepfast.precoders.cepnet import CEPNet
from cepfast.training.optimizers import Adam, Evolution

FORMAT_VERSION = 1
_HISTORY = ("training_db", "validation_db", "skipped_steps")


def weights_of(net: CEPNet) -> Tensor:
    return torch.stack([net.w_alpha, net.w_beta]).detach().cpu()


def set_weights(net: CEPNet, weights: Tensor) -> None:
    net.w_alpha.detach().copy_(weights[0])
    net.w_beta.detach().copy_(weights[1])


@dataclass
class Run:
    settings: dict[str, Any]  # all that a resumed run must repeat
    optimizer: Adam | Evolution
    best_weights: Tensor
    best_db: float
    history: dict[str, list[Any]] = field(default_factory=lambda: {key: [] for key in _HISTORY})

    @property
    def epochs(self) -> int:
        return len(self.history["validation_db"])

    def save(self, path: atomic.FilePath) -> None:
        state = {
            "settings": self.settings,
            "weights": weights_of(self.optimizer.net).tolist(),
            "optimizer": self.optimizer.state(),
            "best_weights": self.best_weights.tolist(),
            "best_db": self.best_db,
            "history": self.history,
        }
        content = {"sha256": _digest(state), "state": state}
        documents.write_json(path, documents.document("checkpoint", FORMAT_VERSION, content), None)

    def restore(self, path: atomic.FilePath) -> None:
        content = documents.read_document(path, "checkpoint", FORMAT_VERSION)
        state: Any = content.get("state")
        if content.get("sha256") != _digest(state):
            raise ValueError(
                f"{path} is damaged or was edited: its checksum does not match. Restore a copy, "
                "or name a new checkpoint to start again"
            )
        for name, value in self.settings.items():
            if state["settings"][name] != value:
                raise ValueError(
                    f"{path} is from a run with {name}={state['settings'][name]!r:.70}, not "
                    f"{value!r:.70}. Repeat that run's settings, or name a new checkpoint"
                )

        def tensor(values: Any) -> Tensor:
            return torch.tensor(values, dtype=torch.float64)

        set_weights(self.optimizer.net, tensor(state["weights"]))
        if state["optimizer"]:
            self.optimizer.restore({key: tensor(v) for key, v in state["optimizer"].items()})
        self.best_weights, self.best_db = tensor(state["best_weights"]), state["best_db"]
        self.history = state["history"]


def _digest(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()
