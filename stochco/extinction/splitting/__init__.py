"""Rare extinction by weighted-ensemble splitting."""
