"""The Bellman solver and the motion of a population, as PyTensor Ops."""
