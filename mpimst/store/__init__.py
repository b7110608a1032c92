"""What mpimst writes: the result folder, checkpoints and exports."""
