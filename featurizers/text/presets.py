"""The paper's text task, and the word rules. `benchmarks/references.py` makes the references."""

from pathlib import Path

from blacklight import Parameters, Preset, Reference, WordMatch

_REFERENCES = Path(__file__).with_name("references")

# The less two texts have to share, the more of them it takes, and the more recent they must be.
WORD_MATCHES = (
    # A near-copy of a distinctive text, and a long text inside padding.
    WordMatch(count=1, bits=55, similarity=0.8, within=16_384),
    WordMatch(count=1, bits=90, containment=0.7),
    # The same with more to show, by weights that no traffic can move.
    WordMatch(count=1, bits=80, similarity=0.85, weights="prior"),
    WordMatch(count=1, bits=150, containment=0.7, weights="prior"),
    # Rewrites.
    WordMatch(count=2, bits=40, similarity=0.4, within=1024),
    WordMatch(count=2, bits=28, similarity=0.4, within=32),
    WordMatch(count=3, bits=120),
    WordMatch(count=4, bits=26, similarity=0.33, within=256),
    # A run of edits of any text, however commonplace.
    WordMatch(count=6, similarity=0.5, within=20),
    WordMatch(count=8, similarity=0.6, within=256),
    WordMatch(count=8, similarity=0.75, within=16_384),
    # Rewrites inside padding, which have no share of their words in common.
    WordMatch(count=1, bits=115, within=4096, hardened=True),
    WordMatch(count=1, bits=70, within=256, hardened=True),
    WordMatch(count=1, bits=45, containment=0.85, within=256, hardened=True),
    WordMatch(count=1, bits=20, containment=0.8, length=40, within=1024, hardened=True),
    WordMatch(count=2, bits=30, within=256, hardened=True),
    WordMatch(count=2, bits=12, length=40, within=16, hardened=True),
    WordMatch(count=3, bits=15, within=64, hardened=True),
)

_REVIEWS = Reference.load(_REFERENCES / "reviews.json")
IMDB = Preset(
    "text", {}, Parameters(window=3, hashes=30, threshold=10, reference=_REVIEWS, words=WORD_MATCHES)
)
# Word vectors add a third view.
REVIEWS_WITH_VECTORS = Reference.load(_REFERENCES / "reviews-with-vectors.json")
