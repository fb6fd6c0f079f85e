import pytest

from blacklight_domains.text import Resources, held_out_reviews, load_victim


@pytest.fixture(scope="session")
def tfidf():
    return load_victim("tfidf")


@pytest.fixture(scope="session")
def stand_ins():
    return Resources(packaged=True)


@pytest.fixture(scope="session")
def imdb():
    return held_out_reviews()


@pytest.fixture(scope="session")
def short_reviews(imdb, tfidf):
    """Real reviews that the model gets right without being sure, so that attacks on them are short."""
    short = [review for review in imdb if 40 <= len(review.text.split()) <= 70]
    scores = tfidf([review.text for review in short])
    return [review for review, row in zip(short, scores, strict=True) if 0.7 < row[review.label] < 0.85]
