"""The studies that ship with romserve: geometry, case writers, and the runs that make them."""
