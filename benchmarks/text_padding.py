"""How much padding the pad-shuffle attack needs against the hardened profile.

A limit on length (`max_length`) helps only as far as it denies the attacker that much.

    python benchmarks/text_padding.py DATA
"""

from __future__ import annotations

import sys
from unittest import mock

from blacklight import Detector
from blacklight_domains.text import Resources, evaluate_text
from blacklight_domains.text.attacks import disguise


def main(data: str) -> None:
    resources = Resources(data)
    hardened = {"hardened": lambda key: Detector.from_preset("imdb", key=key, profile="hardened")}
    for most in (1, 2, 4):
        with mock.patch.object(disguise, "PADDING_FACTORS", [min(f, most) for f in disguise.PADDING_FACTORS]):
            (result,) = evaluate_text(
                "pad-shuffle",
                data=data,
                resources=resources,
                defences=hardened,
                instances=20,
                max_words=120,
                max_queries=400,
                progress=False,
            )
        wins = sum(run.rejection is not None and run.rejection.success for run in result.runs)
        print(f"at most {most} words of padding per word: {wins} of {len(result.runs)} won", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
