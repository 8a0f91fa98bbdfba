"""Reading and writing: OpenFOAM, snapshots, typed inputs, bundles, the registry and exports."""
