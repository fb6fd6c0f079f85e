"""The compiled code. Internal: `blacklight.specification` says in plain NumPy what it computes."""
