"""Built-in example studies."""
