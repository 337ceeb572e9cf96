"""The patches of a domain, their maps and interfaces, and the checks on them."""
