"""Numeric kernels. They know arrays and nothing of PyTensor; docs/method.md has the maths.

A state is a pair (e, x). Actions move the controlled part e and leave the exogenous part x
alone, so every array has x as its last, contiguous axis:

    value          (E, X)      relative values
    probs          (E, A, X)   choice probabilities
    continuation   (P + 2, X)  discounted expected value of each post-decision state; row P is
                               0 (terminal actions) and row P + 1 is -inf (unavailable ones)

`weights` holds the entries of the controlled factor (P by E) and `factors` the dense exogenous
matrices, one after another. `plan` holds everything that does not depend on parameters.
"""
