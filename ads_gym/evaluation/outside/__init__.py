"""Working with other people's agents, wrappers and libraries."""
