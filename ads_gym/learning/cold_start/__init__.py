"""Learning for markets that the agent will not have seen: a network, and a rule to compare."""
