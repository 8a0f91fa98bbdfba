"""Any transient flow, by romserve's own scheme less a correction learned from the runs."""
