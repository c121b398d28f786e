"""The entry points that saved env specs name. The benchmark itself is in `benchmark`."""
