"""The experiments of Wang, de Lamare and Mitchell (arXiv 1303.3844), and their verdicts."""
