"""Splits, Gram matrices, PCA/LDA and resampling."""
