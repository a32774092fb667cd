"""Optimisers that find a point on a model. Like the models, they do not depend on trials."""
