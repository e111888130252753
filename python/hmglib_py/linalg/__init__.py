"""Linear systems, log determinants and normal draws with a kernel matrix."""
