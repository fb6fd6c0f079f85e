"""The classifiers that are attacked."""
