"""Likelihoods and priors in compiled code, with their gradients."""
