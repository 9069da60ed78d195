"""Nielson and Sederberg's MELD."""
