"""The compressed kernel matrix, its files and derivatives, and the exact product."""
