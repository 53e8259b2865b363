"""Running a study: one block runner, and the ways of calling it."""
