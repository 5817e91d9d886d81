"""Mixtures of general linear models (Penny and Friston 2003)."""

from fusion_app.models.mglm.estimator import MixtureOfGLMs

__all__ = ["MixtureOfGLMs"]
