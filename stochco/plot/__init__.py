"""Figures. No science happens here."""
