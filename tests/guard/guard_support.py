import numpy as np

FIRST = "a slow and thoughtful film about two old friends who meet again on a night train to the coast"
EDIT = FIRST.replace("slow", "calm")
OTHER = "nothing in this dreadful comedy made anyone laugh at all"
THIRD = "the mountain scenes are splendid but every actor seems half asleep"
IMAGES = np.random.default_rng(0).random((6, 16, 16, 3))


def flags(results):
    return [result.verdict.flagged for result in results]
