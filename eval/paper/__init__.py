"""The paper's experiments, their figures and their tables. eval/figures.py runs them."""
