"""What every room uses: arrays, errors, limits, threads, kernels and safe writing."""
