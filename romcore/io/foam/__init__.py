"""Reading and writing OpenFOAM cases. No program is called, and no code in a case is run."""
