"""Running a case: the objects behind `solve` and `parpme run`."""
