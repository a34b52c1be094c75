"""What users describe: grids, domains, operators, nonlinearities, problems and settings."""
