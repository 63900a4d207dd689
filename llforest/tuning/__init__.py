"""Choices made from the data: terms, penalties, split rule and forest parameters."""
