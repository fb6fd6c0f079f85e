"""Attacks that need neither TextAttack nor torch."""
