"""The paper's solvers, which change one constraint in an iteration."""
