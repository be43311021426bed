"""Exact simulation of individuals, with waiting times and variation in infectiousness."""
