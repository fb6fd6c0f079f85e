"""Inference through ONNX Runtime, which answers a single query about twice as fast as torch."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blacklight._extras import require
from blacklight.errors import BlacklightError

from ..instance import Image, Model

Weights = Mapping[str, NDArray[Any]]

# Larger stacks fall out of the processor's cache and run slower.
_STACK_VALUES = 1 << 15


def onnx_model(serialised: bytes) -> Model:
    """A model from an ONNX graph whose one input is a float32 stack of images, channels first."""
    runtime = require("onnxruntime", "image-eval")
    options = runtime.SessionOptions()
    threads = os.environ.get("OMP_NUM_THREADS", "")
    options.intra_op_num_threads = int(threads) if threads.isdecimal() else 0
    try:
        session = runtime.InferenceSession(serialised, options, providers=["CPUExecutionProvider"])
        (entry,) = session.get_inputs()
    except Exception as error:  # The runtime's errors have no base class of their own.
        raise BlacklightError(f"not an ONNX model with one input: {error}") from error
    name, single = entry.name, entry.shape[0] == 1

    def model(images: Image) -> Image:
        planes = np.ascontiguousarray(images.transpose(0, 3, 1, 2), dtype=np.float32)
        size = 1 if single else max(1, _STACK_VALUES // planes[0].size)
        stacks = (planes[first : first + size] for first in range(0, len(planes), size))
        return np.concatenate([session.run(None, {name: stack})[0] for stack in stacks])

    return model


def folded(weights: Weights, convolution: str, norm: str, epsilon: float = 1e-5) -> tuple[Image, Image]:
    """The kernel and bias that do the work of a convolution and the batch norm after it."""
    scale = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + epsilon)
    kernel = weights[f"{convolution}.weight"] * scale[:, None, None, None]
    bias = weights[f"{norm}.bias"] - scale * weights[f"{norm}.running_mean"]
    return kernel.astype(np.float32), bias.astype(np.float32)
