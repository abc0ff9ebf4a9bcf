"""The paper's algorithms, WMMSE, and `solve`, which runs them without tuning."""
