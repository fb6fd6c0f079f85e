"""The built-in featurizers. Reach them through `blacklight.get_featurizer`."""
