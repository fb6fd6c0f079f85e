"""Choosing a detector's parameters from a sample of benign traffic. See docs/calibration.md."""

from .plot import plot_calibration
from .procedure import Calibration, calibrate

__all__ = ["Calibration", "calibrate", "plot_calibration"]
