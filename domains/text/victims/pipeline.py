"""A transformers pipeline as a victim."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from blacklight import ConfigError

from .scores import Probabilities

_BATCH = 16


def is_pipeline(model: object) -> bool:
    # Whoever has a pipeline has imported transformers.
    module = sys.modules.get("transformers.pipelines.base")
    return module is not None and isinstance(model, module.Pipeline)


class PipelineClassifier:
    """A pipeline answers with named labels, best first. These are its scores in the order of the classes."""

    def __init__(self, pipeline: Any) -> None:
        if pipeline.task not in ("text-classification", "sentiment-analysis", ""):
            raise ConfigError(
                f"model must be a text-classification pipeline, not {pipeline.task}: "
                "wrap it in a function from texts to rows of class scores"
            )
        self._pipeline = pipeline
        self._classes = {label: number for number, label in pipeline.model.config.id2label.items()}
        self.description = f"a pipeline of {pipeline.model.name_or_path or type(pipeline.model).__name__}"
        positions = getattr(pipeline.model.config, "max_position_embeddings", 512)
        self._options = {
            "top_k": None,
            "truncation": True,
            "max_length": min(pipeline.tokenizer.model_max_length, positions),
            "batch_size": _BATCH if pipeline.tokenizer.pad_token else 1,
        }

    def __call__(self, texts: Sequence[str | tuple[str, ...]]) -> Probabilities:
        inputs = [
            text if isinstance(text, str) else {"text": text[0], "text_pair": text[1]} for text in texts
        ]
        scores = np.zeros((len(texts), len(self._classes)))
        for row, answers in zip(scores, self._pipeline(inputs, **self._options), strict=True):
            for answer in answers:
                row[self._classes[answer["label"]]] = answer["score"]
        return np.hstack([1 - scores, scores]) if len(self._classes) == 1 else scores
