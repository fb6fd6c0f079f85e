"""Query-based attacks on image classifiers, and Blacklight's evaluation against them."""
