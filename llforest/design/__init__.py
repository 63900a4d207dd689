"""Frames and formulas to arrays. Nothing else imports formulaic."""
