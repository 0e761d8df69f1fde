"""Methods of inference. `inlavb.fit` takes a method's name, or one of these objects to set its options."""

from inlavb.methods._laplace import VBC, Auto, Laplace

__all__ = ["VBC", "Auto", "Laplace"]
