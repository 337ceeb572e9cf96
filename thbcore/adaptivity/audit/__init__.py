"""What `verify` shares with the tasks: findings, the checks of an iterate, the theory's rules."""
