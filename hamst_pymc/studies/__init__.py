"""The paper's studies and the comparison on real panels, each rerun by ``hamst study``."""
