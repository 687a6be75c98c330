"""Helpers that every part shares. They know nothing of frames or models."""
