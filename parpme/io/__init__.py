"""Case files, tables, fields, snapshots and run directories."""
