"""Split the sample, choose on one part, and check on the other."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._progress import Progress
from ..detector import Detector
from ..errors import ConfigError
from ..evaluation.intervals import wilson
from ..evaluation.seeds import derive_key
from ..featurizer import Featurizer
from ..parameters import Crowd, Parameters
from .crowds import find_crowds
from .probes import make_probes
from .sample import Sample
from .search import Candidate, can_resolve, choose, clearly_misses, measure, shapes_to_try

_FEWEST_QUERIES = 10
_SEARCH_KEYS = 3
_CHECK_KEYS = 5
# Under the hardened profile, the share of the target that the fingerprint may use.
_FINGERPRINT_SHARE = 0.5
# Many radii are fitted to the same few flags, so they aim below the rest of the target.
_RADII_MARGIN = 0.7


@dataclass(frozen=True)
class Calibration:
    """The chosen parameters, and the evidence for them.

    Attributes:
        start: How the featurizer's own parameters did on the part used for choosing.
        chosen: How the chosen fingerprint did there, without the hardened profile's rules.
        curve: The chosen window and quantum at every threshold.
        held_back_rate: False positives of a real detector on the other part, as the mean over fresh keys.
        featurizer: The one that the parameters go with. It has been fitted to the sample.
    """

    parameters: Parameters
    profile: str
    target: float
    queries_fitted: int
    queries_held_back: int
    duplicates: int
    start: Candidate
    chosen: Candidate
    curve: Sequence[Candidate]
    held_back_rate: float
    featurizer: Featurizer | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def held_back_interval(self) -> tuple[float, float]:
        return wilson(self.held_back_rate, self.queries_held_back)

    @property
    def warnings(self) -> list[str]:
        notes = []
        target = f"{100 * self.target:g}%"
        size = self.queries_fitted + self.queries_held_back
        if not can_resolve(self.target, self.queries_held_back):
            needed = f"It has {size:,} distinct queries, and about {math.ceil(9 / self.target):,} are needed."
            if can_resolve(self.target, self.queries_fitted):
                notes.append(f"The sample is too small to confirm a target of {target}. {needed}")
            else:
                notes.append(
                    f"The sample is too small for a target of {target}, so nothing more sensitive than the "
                    f"starting parameters was considered. {needed}"
                )
        fitted = self.chosen.false_positive_rate
        if clearly_misses(fitted, self.target, self.queries_fitted):
            notes.append(
                f"No parameters that still catch faint changes meet the target of {target}; these come "
                "closest. The sample holds near-duplicates, which 'blacklight scan' will show."
            )
        elif fitted > self.target:
            notes.append(
                f"The rate on the part used for choosing, {fitted:.3%}, is above the target, but by too "
                "little to tell from chance. No sensitivity was given up for that."
            )
        if self.held_back_rate > self.target:
            doubt = "" if self.held_back_interval[0] > self.target else ", though that may be chance"
            notes.append(f"The held-back rate, {self.held_back_rate:.3%}, misses the target{doubt}.")
        if self.chosen.sensitivity < self.start.sensitivity - 0.05:
            notes.append("The chosen parameters catch fewer changed queries than the starting ones.")
        return notes

    def row(self) -> dict[str, Any]:
        """Everything reported, as JSON values."""
        names = ("window", "step", "quantum", "hashes", "threshold")
        return {
            **{name: getattr(self.parameters, name) for name in names},
            "profile": self.profile,
            "crowds": [dataclasses.asdict(rule) for rule in self.parameters.crowds],
            "target_fpr": self.target,
            "false_positive_rate": self.held_back_rate,
            "false_positive_rate_ci": list(self.held_back_interval),
            "meets_target": self.held_back_rate <= self.target,
            "queries_held_back": self.queries_held_back,
            "queries_fitted": self.queries_fitted,
            "duplicates": self.duplicates,
            "fitted_false_positive_rate": self.chosen.false_positive_rate,
            "probes_caught": dict(self.chosen.caught),
            "start_false_positive_rate": self.start.false_positive_rate,
            "start_probes_caught": dict(self.start.caught),
            "warnings": self.warnings,
        }


def calibrate(
    featurizer: str | Featurizer,
    queries: Iterable[Any],
    *,
    target_fpr: float = 0.001,
    profile: str = "standard",
    seed: int = 0,
) -> Calibration:
    """The most sensitive parameters that flag at most `target_fpr` of benign traffic like `queries`."""
    sample = Sample.of(featurizer, queries, seed)
    return calibrate_sample(sample, sample.featurizer.parameters, target_fpr, profile=profile)


def calibrate_sample(
    sample: Sample,
    start: Parameters,
    target: float,
    *,
    fixed: Collection[str] = (),
    profile: str = "standard",
    progress: bool = False,
) -> Calibration:
    """As `calibrate`, searching around `start` and leaving the parameters named in `fixed` as they are."""
    if not 0 < target < 1:
        raise ConfigError(f"the target is a rate between 0 and 1, such as 0.001, not {target}")
    hardened = profile == "hardened"
    if hardened and type(sample.featurizer).coarse is Featurizer.coarse:
        raise ConfigError("the hardened profile needs a coarse view, and this featurizer has none")
    if len(sample) < _FEWEST_QUERIES:
        raise ConfigError(
            f"the sample is too small: it has {len(sample)} distinct queries, and a target of "
            f"{100 * target:g}% needs about {max(_FEWEST_QUERIES, math.ceil(9 / target)):,}"
        )
    order = np.random.default_rng(sample.seed).permutation(len(sample)).tolist()
    fitted, held_back = order[len(order) // 3 :], order[: len(order) // 3]
    features, by_rows = [sample.features[index] for index in fitted], sample.featurizer.by_rows
    probes = make_probes(features, by_rows, sample.seed)
    keys = [derive_key(sample.seed, "search", number) for number in range(_SEARCH_KEYS)]
    shapes = shapes_to_try(start, by_rows, fixed)
    curves = []
    with Progress("parameters tried", len(shapes), enabled=progress) as bar:
        for shape in shapes:
            curves.append(measure(shape, features, probes, by_rows, keys))
            bar.update(advance=1)
    baseline = curves[0][start.threshold]
    candidates = [candidate for curve in curves for candidate in curve]
    chosen = choose(candidates, baseline, target, len(fitted), _FINGERPRINT_SHARE if hardened else 1)
    parameters = dataclasses.replace(chosen.parameters, crowds=())
    if hardened:
        left = _RADII_MARGIN * max(0, target - chosen.false_positive_rate)
        crowds = find_crowds(sample.featurizer, [sample.queries[i] for i in fitted], parameters, left, keys)
        if not can_resolve(target, len(fitted)):
            crowds = _no_wider(crowds, start.crowds)
        parameters = dataclasses.replace(parameters, crowds=crowds)
    return Calibration(
        parameters=parameters,
        profile=profile,
        target=target,
        queries_fitted=len(fitted),
        queries_held_back=len(held_back),
        duplicates=sample.duplicates,
        start=baseline,
        chosen=chosen,
        curve=next(curve for curve in curves if chosen in curve),
        held_back_rate=_held_back_rate(sample, fitted, held_back, parameters, profile, progress),
        featurizer=sample.featurizer,
    )


def _no_wider(found: tuple[Crowd, ...], start: tuple[Crowd, ...]) -> tuple[Crowd, ...]:
    """A small sample has few neighbours at any radius, so it is no ground for widening one."""
    radii = {dataclasses.replace(rule, radius=0): rule.radius for rule in start}
    narrowed = tuple(
        dataclasses.replace(rule, radius=min(rule.radius, radii[shape]))
        for rule in found
        if (shape := dataclasses.replace(rule, radius=0)) in radii
    )
    return narrowed or found


def _held_back_rate(
    sample: Sample,
    fitted: Sequence[int],
    held_back: Sequence[int],
    parameters: Parameters,
    profile: str,
    progress: bool,
) -> float:
    """The held-back queries meet a real detector, with a history as long as the one chosen for."""
    settings: Any = {**vars(parameters), "profile": profile, "ttl": None, "max_entries": len(fitted)}
    flags = 0
    with Progress("keys checked", _CHECK_KEYS, enabled=progress) as bar:
        for number in range(_CHECK_KEYS):
            with Detector(
                sample.featurizer, key=derive_key(sample.seed, "check", number), **settings
            ) as detector:
                for index in fitted:
                    detector.check(sample.queries[index])
                flags += sum(detector.check(sample.queries[index]).flagged for index in held_back)
            bar.update(advance=1)
    return flags / (_CHECK_KEYS * len(held_back))
