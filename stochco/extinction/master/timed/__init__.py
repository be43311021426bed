"""The master equation with rates in t and scheduled events."""
