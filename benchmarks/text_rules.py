"""The word rules: false positives, what word vectors add, and what a review costs.

    python benchmarks/text_rules.py DATA [false-positives] [synonyms] [cost]

The rules were chosen on the first half of each file. All figures are from the second.
"""

import gzip
import json
import random
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import traffic
from speed import minhash_rivals, shingles

from blacklight import Detector, get_featurizer
from blacklight_domains.text import Resources, held_out_sentences
from blacklight_domains.text.attacks.template import Template
from blacklight_domains.text.transformer import FrozenTransformer, load_encoder

KEYS = (b"one", b"two", b"three")
SAMPLE, TARGET = 3000, 0.005
REWRITES = 10


def halves(data, name):
    with gzip.open(data / f"text/{name}.jsonl.gz") as lines:
        texts = list(dict.fromkeys(json.loads(line)["text"] for line in lines))
    if name == "imdb-test":
        # The other two files come shuffled.
        random.Random(0).shuffle(texts)
    return texts[: len(texts) // 2], texts[len(texts) // 2 :]


def flags(detector, texts):
    return np.array([verdict.flagged for verdict in detector.check_batch(texts)])


def last_fifth(make, texts, keys=KEYS):
    return np.mean([flags(make(key=key), texts)[-(len(texts) // 5) :] for key in keys])


def false_positives(data):
    for name in ("banking77", "posts", "imdb-test"):
        first, second = halves(data, name)
        print(f"{name}: the last {len(second) // 5:,} of {len(second):,}, mean of {len(KEYS)} keys")
        print(f"  fingerprint alone: {last_fifth(partial(Detector, 'text', words=()), second):.2%}")
        for profile in ("standard", "hardened"):
            fitted = Detector.from_sample("text", first[:SAMPLE], target_fpr=TARGET, profile=profile)
            make = partial(Detector, "text", profile=profile)
            plain, after = (
                last_fifth(make, second),
                last_fifth(partial(make, **vars(fitted.parameters)), second),
            )
            print(f"  {profile}: {plain:.2%}, and after from_sample {after:.2%}", flush=True)


def rewritten(data, sentences):
    """Each sentence, and then rewrites in which every word that has a synonym is replaced, but stop words."""
    resources, rng = Resources(data), random.Random(0)
    for text in sentences:
        template = Template(text, resources.synonyms.value, resources.stopwords.value)
        if len(template.synonyms) >= 4:
            swaps = (
                {p: rng.choice(words) for p, words in template.synonyms.items()} for _ in range(REWRITES)
            )
            yield [text, *map(template.fill, swaps)]


def synonyms(data):
    from gensim.models import KeyedVectors

    sentences = [sentence.text for sentence in held_out_sentences()]
    history, runs = sentences[:1000], list(rewritten(data, sentences[1000:1250]))
    questions = halves(data, "banking77")[1]
    print(f"{len(runs)} sentences with {REWRITES} rewrites each, after {len(history):,} others")

    def show(name, caught, bank):
        rewrites = f"first rewrite {caught[:, 0].mean():.0%}, all {caught.mean():.0%}"
        print(f"  {name}: {rewrites}; bank questions {bank:.2%}", flush=True)

    minilm, _ = load_encoder()
    sources = {
        "no vectors": None,
        "GloVe, through gensim": KeyedVectors.load_word2vec_format(data / traffic.GLOVE),
        "MiniLM's embeddings, through transformers": minilm,
    }
    for name, vectors in sources.items():
        make = partial(Detector, get_featurizer("text", vectors=vectors))
        detector = make(key=KEYS[0])
        detector.check_batch(history)
        show(
            name, np.array([flags(detector, run)[1:] for run in runs]), last_fifth(make, questions, KEYS[:1])
        )

    transformer, started = FrozenTransformer(), time.process_time()
    attacked = [text for run in runs for text in run]
    nearest = [nearest_earlier(transformer, texts) for texts in (history + attacked, questions)]
    cost = (time.process_time() - started) / sum(map(len, nearest))
    caught, bank = (
        nearest[0][len(history) :].reshape(len(runs), -1)[:, 1:],
        nearest[1][-(len(questions) // 5) :],
    )
    limits = {
        "1% of the bank questions": np.quantile(bank, 0.99),
        "none of the sentences": nearest[0][: len(history)].max(),
    }
    for name, limit in limits.items():
        show(f"sentence encoder at cosine {limit:.2f}, to flag {name}", caught > limit, (bank > limit).mean())
    print(f"  the encoder takes {1000 * cost:.1f} ms a text")


def nearest_earlier(transformer, texts):
    vectors = transformer.layer_means(texts)[:, -1]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.tril(vectors @ vectors.T, -1).max(axis=1)


def cost(data):
    reviews = [text for half in halves(data, "imdb-test") for text in half]
    Detector("text").check(reviews[0])
    before, detector = psutil.Process().memory_info().rss, Detector("text")
    for text in reviews:
        detector.check(text)
    grown = psutil.Process().memory_info().rss - before
    print(f"{grown / len(reviews):,.0f} bytes a review, n = {len(reviews):,}")

    contestants = {"check": Detector("text").check, "rensa on 3-word shingles": minhash_rivals(shingles)[1]}
    spent = dict.fromkeys(contestants, 0.0)
    for start in range(0, len(reviews), 500):
        for name, check in contestants.items():
            started = time.thread_time()
            for text in reviews[start : start + 500]:
                check(text)
            spent[name] += time.thread_time() - started
    for name, seconds in spent.items():
        print(f"{name}: {1e6 * seconds / len(reviews):.1f} us, {seconds / spent['check']:.2f} times a check")


PARTS = {"cost": cost, "false-positives": false_positives, "synonyms": synonyms}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
