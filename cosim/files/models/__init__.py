"""Matrices and the models that hold them."""
