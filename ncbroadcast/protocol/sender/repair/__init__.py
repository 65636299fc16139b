"""Rounds of feedback and coded packets, until every receiver has a block."""
