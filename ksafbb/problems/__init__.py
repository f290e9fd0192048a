"""The paper's other applications."""
