"""What the parameters' values say about a model, with no SymPy on a warm start."""
