"""PyTensor graphs as machine code, and all that rests on other libraries' private names."""
