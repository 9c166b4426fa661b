"""The dashboard's benchmarks. They run on older commits too, so they use public names only."""
