"""Choosing a detector's parameters from a sample of benign traffic.

A featurizer that learns from data first fits itself. Exact duplicates are removed, and a third of the rest is
held back to check the result under new keys.

For the fingerprint, 5 windows, 4 quanta and every threshold are tried under 3 keys. Of the candidates that
meet the target with a standard error to spare, the one that catches most noisy or edited copies wins.
Sensitivity is given up only when the starting parameters miss the target by two standard errors, and a
candidate must catch 90% of the faintest copies. `step` and `hashes` are never searched, since they set a
query's cost.

The hardened profile keeps its fingerprint unless that flags too much. Each radius lies far down in the tail
of the sample's distances, less two standard errors, so a small sample gives narrow radii and not more
refusals. No radius is wider than the featurizer's own, which allows for drift that a sample does not show.

Word rules are only ever loosened. Each one's flags are projected to a history ten times as long, and the rule
that flags most looks less far back, and then asks for more, until all project to 30% of the target. True
copies are still flagged within 64 queries of each other.

From a history, the last 30,000 distinct queries are read. Left out as attacks are whatever the fingerprint or
a word rule flags, and every tight cluster of a dozen or more. Probes that are as varied as the honest traffic
stay in, and narrow some radii.
"""

from .plot import plot_calibration
from .procedure import Calibration, calibrate

__all__ = ["Calibration", "calibrate", "plot_calibration"]
