"""Reading and writing OpenFOAM cases. No OpenFOAM program is called and no code in a case is run."""
