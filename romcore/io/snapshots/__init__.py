"""Full-order runs: what describes one, and the HDF5 file that holds one."""
