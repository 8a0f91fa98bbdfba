"""From a request to a plan, and from a trajectory to fields, quantities and an estimate."""
